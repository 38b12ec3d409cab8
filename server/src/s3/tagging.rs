//! Tags on objects and on buckets.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Gateway, object_name};
use crate::catalog::records::{Object, ObjectName, Tags};

const MAX_OBJECT_TAGS: usize = 10;
const MAX_BUCKET_TAGS: usize = 50;
const MAX_KEY_CHARS: usize = 128;
const MAX_VALUE_CHARS: usize = 256;

/// From `x-amz-tagging`, which is a query string, or from a form's field, which may be XML.
pub fn from_header(text: &str) -> S3Result<Tags> {
    if !text.starts_with('<') {
        return validate(form_urlencoded::parse(text.as_bytes()).into_owned(), MAX_OBJECT_TAGS);
    }
    let tagging = s3s::xml::Deserialize::deserialize(&mut s3s::xml::Deserializer::new(text.as_bytes()));
    from_xml(tagging.map_err(|_| s3_error!(MalformedXML, "the tagging is not valid XML"))?, MAX_OBJECT_TAGS)
}

fn from_xml(tagging: Tagging, limit: usize) -> S3Result<Tags> {
    validate(
        tagging.tag_set.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())),
        limit,
    )
}

fn validate(pairs: impl Iterator<Item = (String, String)>, limit: usize) -> S3Result<Tags> {
    let mut tags = Tags::new();
    for (key, value) in pairs {
        if !(1..=MAX_KEY_CHARS).contains(&key.chars().count()) || value.chars().count() > MAX_VALUE_CHARS {
            return Err(s3_error!(
                InvalidTag,
                "a tag's key has 1 to {MAX_KEY_CHARS} characters, and its value up to {MAX_VALUE_CHARS}"
            ));
        }
        if tags.insert(key, value).is_some() || tags.len() > limit {
            return Err(s3_error!(InvalidTag, "there may be up to {limit} tags, with different keys"));
        }
    }
    Ok(tags)
}

fn tag_set(tags: Tags) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}

impl Gateway {
    pub(super) async fn object_tags(&self, input: GetObjectTaggingInput) -> S3Result<GetObjectTaggingOutput> {
        let object =
            self.objects.head(&object_name(input.bucket, input.key, input.version_id.as_deref())?).await?;
        Ok(GetObjectTaggingOutput { tag_set: tag_set(object.attributes.tags), version_id: None })
    }

    pub(super) async fn tag_object(&self, input: PutObjectTaggingInput) -> S3Result<PutObjectTaggingOutput> {
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.set_object_tags(&name, from_xml(input.tagging, MAX_OBJECT_TAGS)?)
            .await
            .map(|()| Default::default())
    }

    pub(super) async fn untag_object(
        &self,
        input: DeleteObjectTaggingInput,
    ) -> S3Result<DeleteObjectTaggingOutput> {
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.set_object_tags(&name, Tags::new()).await.map(|()| Default::default())
    }

    async fn set_object_tags(&self, name: &ObjectName, tags: Tags) -> S3Result {
        let change = |object: &mut Object| {
            object.attributes.tags.clone_from(&tags);
            Ok(())
        };
        Ok(self.objects.amend(name, change).await.map(drop)?)
    }

    pub(super) async fn bucket_tags(&self, input: GetBucketTaggingInput) -> S3Result<GetBucketTaggingOutput> {
        match self.objects.bucket(&input.bucket).await?.tags {
            tags if tags.is_empty() => Err(s3_error!(NoSuchTagSet, "the bucket has no tags")),
            tags => Ok(GetBucketTaggingOutput { tag_set: tag_set(tags) }),
        }
    }

    pub(super) async fn tag_bucket(&self, input: PutBucketTaggingInput) -> S3Result<PutBucketTaggingOutput> {
        let tags = from_xml(input.tagging, MAX_BUCKET_TAGS)?;
        self.objects.amend_bucket(&input.bucket, |bucket| bucket.tags.clone_from(&tags)).await?;
        Ok(PutBucketTaggingOutput {})
    }

    pub(super) async fn untag_bucket(
        &self,
        input: DeleteBucketTaggingInput,
    ) -> S3Result<DeleteBucketTaggingOutput> {
        self.objects.amend_bucket(&input.bucket, |bucket| bucket.tags.clear()).await?;
        Ok(DeleteBucketTaggingOutput {})
    }
}
