//! Multipart uploads.

use bytes::Bytes;

use crate::harness::*;

#[tokio::test]
async fn parts_make_an_object_with_one_etag_everywhere() {
    let cluster = Setup::default().start().await;
    let (s3, parts) = (&cluster.s3, [9 * MIB, 5 * MIB, 100].map(|size| random_bytes(size, 0)));
    s3.put("b00/source", parts[1].clone()).await.expect(200);
    let upload = s3.start_upload("b00/a", &[("x-amz-meta-colour", "blue")]).await;
    s3.put_part("b00/a", &upload, 10_000, &parts[2]).await.expect(200);
    for body in [&parts[2], &parts[0]] {
        s3.put_part("b00/a", &upload, 2, body).await.expect(200);
    }
    let source = [
        ("x-amz-copy-source", "b00/source"),
        ("x-amz-copy-source-range", &format!("bytes=0-{}", 5 * MIB - 1)),
    ];
    s3.ask(&format!("PUT b00/a?partNumber=7&uploadId={upload}"), &source).await.expect(200);
    assert_eq!(
        s3.get(&format!("b00/a?uploadId={upload}&part-number-marker=2")).await.values("PartNumber"),
        ["7", "10000"]
    );
    assert_eq!(s3.get("b00?uploads").await.values("UploadId"), [&*upload]);
    s3.get("b00/a").await.expect(404);

    let md5s = parts.each_ref().map(|part| hex_simd::decode_to_vec(md5_hex(part)).unwrap());
    let (etag, whole) = (format!("\"{}-3\"", md5_hex(&md5s.concat())), parts.concat());
    for _retry in 0..2 {
        assert_eq!(
            s3.complete("b00/a", &upload, &[(2, &parts[0]), (7, &parts[1]), (10_000, &parts[2])])
                .await
                .values("ETag"),
            [&*etag]
        );
    }
    let reply = s3.get("b00/a").await.expect_bytes(&whole);
    assert_eq!((reply.header("etag"), reply.header("x-amz-meta-colour")), (&*etag, "blue"));
    assert_eq!(s3.ask("HEAD b00/a", &[]).await.header("etag"), etag);
    assert_eq!(s3.get("b00?prefix=a").await.values("ETag"), [etag]);

    let across = 9 * MIB - 5..14 * MIB + 5;
    s3.ask("GET b00/a", &[("range", &format!("bytes={}-{}", across.start, across.end - 1))])
        .await
        .expect_bytes(&whole[across]);
    assert_eq!(
        s3.get("b00/a?partNumber=2").await.expect_bytes(&parts[1]).header("x-amz-mp-parts-count"),
        "3"
    );
    assert_eq!(
        s3.ask("GET b00/a?attributes", &[("x-amz-object-attributes", "ObjectParts,ObjectSize")])
            .await
            .values("Size")
            .len(),
        3
    );
}

#[tokio::test]
async fn a_wrong_list_of_parts_is_refused_and_the_upload_stays() {
    let cluster = Setup::default().start().await;
    let (s3, small, other) = (&cluster.s3, &random_bytes(10, 0), &random_bytes(10, 1));
    let upload = s3.start_upload("b00/a", &[]).await;
    for number in [1, 2] {
        s3.put_part("b00/a", &upload, number, small).await.expect(200);
    }
    for number in [0, 10_001] {
        s3.put_part("b00/a", &upload, number, small).await.expect_error(400, "InvalidArgument");
    }
    let lists: [(&[(usize, &Bytes)], _); 5] = [
        (&[], "MalformedXML"),
        (&[(1, other)], "InvalidPart"),
        (&[(3, small)], "InvalidPart"),
        (&[(2, small), (1, small)], "InvalidPartOrder"),
        (&[(1, small), (2, small)], "EntityTooSmall"),
    ];
    for (parts, code) in lists {
        s3.complete("b00/a", &upload, parts).await.expect_error(400, code);
    }
    s3.complete("b00/elsewhere", &upload, &[(2, small)]).await.expect_error(404, "NoSuchUpload");
    s3.put("b00/a", "there").await.expect(200);
    s3.execute(s3.completion("b00/a", &upload, &[(2, small)], &[("if-none-match", "*")])).await.expect(412);
    s3.complete("b00/a", &upload, &[(2, small)]).await.expect(200);
    s3.put_part("b00/a", &upload, 1, small).await.expect_error(404, "NoSuchUpload");
}

#[tokio::test]
async fn a_full_object_checksum_is_that_of_the_same_bytes_in_one_put() {
    let cluster = Setup::default().start().await;
    let (s3, parts) = (&cluster.s3, [5 * MIB, 33].map(|size| random_bytes(size, 0)));
    for algorithm in ["crc32", "crc32c", "crc64nvme"] {
        let (header, asked) =
            (format!("x-amz-checksum-{algorithm}"), ("x-amz-checksum-algorithm", algorithm));
        let single = s3.send("PUT b00/single", &[asked], parts.concat()).await.expect(200);
        let upload = s3.start_upload("b00/a", &[asked, ("x-amz-checksum-type", "FULL_OBJECT")]).await;
        let listed = [(1, &parts[0]), (2, &parts[1])];
        for (number, body) in listed {
            s3.put_part("b00/a", &upload, number, body).await.expect(200);
        }
        s3.execute(s3.completion("b00/a", &upload, &listed, &[(&header, "AAAAAA==")]))
            .await
            .expect_error(400, "BadDigest");
        s3.execute(s3.completion("b00/a", &upload, &listed, &[(&header, single.header(&header))]))
            .await
            .expect(200);
        assert_eq!(
            s3.ask("HEAD b00/a", &[("x-amz-checksum-mode", "ENABLED")]).await.header(&header),
            single.header(&header)
        );
    }
}

#[tokio::test]
async fn uploads_of_one_key_are_paged_by_their_ids() {
    let cluster = Setup::default().start().await;
    let mut started = Vec::new();
    for key in ["a", "a", "a", "b"] {
        started.push(cluster.s3.start_upload(&format!("b00/{key}"), &[]).await);
    }
    let first = cluster.s3.get("b00?uploads&max-uploads=2").await;
    let resume = format!(
        "key-marker={}&upload-id-marker={}",
        first.values("NextKeyMarker")[0],
        first.values("NextUploadIdMarker")[0]
    );
    let mut listed =
        [first.values("UploadId"), cluster.s3.get(&format!("b00?uploads&{resume}")).await.values("UploadId")]
            .concat();
    listed.sort();
    started.sort();
    assert_eq!(listed, started);
}
