//! Each parser, as a function of any bytes that must not panic. `fuzz/` runs them under libFuzzer, and the test here
//! on seeded changes to the same samples.

use bytes::Bytes;
use fano_codes::Spec;
use fano_protocol::batch::{Read, Write};
use fano_protocol::frames::{Cell, CellReader, Frame};
use fano_protocol::mirror::RecordCopy;
use futures::{FutureExt, stream};

pub use crate::api::s3::fuzz::{form_policy, request};
use crate::policy::{Attachment, Facts, Policy, Request, Requester, Verdict};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 7] = [
    ("request", request),
    ("policy", form_policy),
    ("access-policy", access_policy),
    ("frames", frames),
    ("records", crate::catalog::decode_any),
    ("spec", spec),
    ("matrix", matrix),
];

/// Reads the bytes once as they are, and once inside a sound cell, so that what lies behind the checksum is reached.
fn frames(input: &[u8]) {
    let reader = |chunks: Vec<Bytes>| CellReader::new(stream::iter(chunks.into_iter().map(Ok::<_, ()>)));
    let mut raw = reader(input.chunks(1 + input.len() % 16).map(Bytes::copy_from_slice).collect());
    while let Some(Ok(Some(_))) = raw.next().now_or_never() {}
    let framed = || reader(Frame::Cell(Cell::new(Bytes::copy_from_slice(input))).into_chunks().collect());
    _ = framed().list::<Write>().now_or_never();
    _ = framed().list::<Read>().now_or_never();
    _ = fano_protocol::mirror::decode::<Vec<RecordCopy>>(input);
}

fn access_policy(input: &[u8]) {
    let (text, mut facts) = (String::from_utf8_lossy(input), Facts::default());
    ["aws:username", "aws:SourceIp", "aws:CurrentTime", "s3:prefix"]
        .into_iter()
        .for_each(|key| facts.add(key, "é1"));
    let request = Request {
        requester: &Requester::Anonymous,
        action: "s3:GetObject",
        resource: "arn:aws:s3:::b/é",
        facts: &facts,
    };
    for attachment in [Attachment::Identity, Attachment::Bucket("b"), Attachment::Trust] {
        if let Ok(policy) = Policy::parse(&text, attachment) {
            Verdict::of([&policy], request);
            policy.is_public();
        }
    }
}

fn spec(input: &[u8]) {
    if let Ok(spec) = String::from_utf8_lossy(input).parse::<Spec>() {
        assert_eq!(spec.to_string().parse::<Spec>().unwrap().to_string(), spec.to_string());
    }
}

fn matrix(input: &[u8]) {
    if let Ok(spec) = Spec::parse_with_files("matrix:file", |_| Ok(input.into())) {
        spec.build();
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    const ROUNDS: usize = 3000;

    fn mutate(input: &mut Vec<u8>, other: &[u8], rng: &mut Rng) {
        let start = rng.usize(..=input.len());
        let replaced = start..input.len().min(start + rng.usize(..4));
        let from = rng.usize(..=other.len());
        let inserted = match rng.u8(..3) {
            0 => vec![rng.u8(..); rng.usize(..2)],
            1 => rng
                .choice(["\r\n", "%", "=?", "&#", "\"", "-", "99999999999999999999", "é", "\0"])
                .unwrap()
                .into(),
            _ => other[from..other.len().min(from + rng.usize(..40))].into(),
        };
        input.splice(replaced, inserted);
    }

    #[test]
    fn no_change_to_a_sample_makes_a_parser_panic() {
        for (name, target) in super::TARGETS {
            let folder = format!("{}/../fuzz/samples/{name}", env!("CARGO_MANIFEST_DIR"));
            let files =
                std::fs::read_dir(folder).unwrap().map(|entry| std::fs::read(entry.unwrap().path()).unwrap());
            let (mut samples, mut rng) = (Vec::from_iter(files), Rng::with_seed(1));
            samples.sort();
            samples.iter().for_each(|sample| target(sample));
            for _ in 0..ROUNDS {
                let mut input = rng.choice(&samples).unwrap().clone();
                (0..rng.usize(1..5))
                    .for_each(|_| mutate(&mut input, rng.choice(&samples).unwrap(), &mut rng));
                assert!(
                    std::panic::catch_unwind(|| target(&input)).is_ok(),
                    "{name}: {}",
                    input.escape_ascii()
                );
            }
        }
    }
}
