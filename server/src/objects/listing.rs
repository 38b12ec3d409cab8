//! Pages of a bucket's objects or uploads, with keys rolled up at a delimiter as if into folders.

use fano_protocol::UploadId;

use super::{ObjectError, Objects};
use crate::catalog::records::{Object, Upload};
use crate::catalog::{Row, Span, StartsWith, Table};

/// A request for one page.
pub struct Listing<'a> {
    pub bucket: &'a String,
    pub prefix: &'a str,
    /// If this is empty, nothing is rolled up.
    pub delimiter: &'a str,
    /// The last key or folder of the page before. It is empty for the first page.
    pub after: &'a str,
    /// The most entries and folders, together, that the page may have.
    pub limit: usize,
}

pub struct Page<T> {
    pub entries: Vec<T>,
    pub folders: Vec<String>,
    /// Where the next page starts, if there is one.
    pub next_after: Option<String>,
}

impl Listing<'_> {
    /// The folder that `key` is rolled up into, delimiter included.
    fn folder_of<'k>(&self, key: &'k str) -> Option<&'k str> {
        let within =
            key.strip_prefix(self.prefix)?.find(self.delimiter).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + within + self.delimiter.len()])
    }
}

impl Objects {
    /// `describe` turns each object into what the caller keeps of it.
    pub async fn list<T>(
        &self,
        listing: &Listing<'_>,
        describe: impl Fn(Row<Object>) -> T,
    ) -> Result<Page<T>, ObjectError> {
        let span = Span::all().after(&(listing.bucket, listing.after));
        self.page(listing, span, |row| &row.key.key, describe).await
    }

    /// With `after_upload`, the page starts with the later uploads of the key `listing.after` itself.
    pub async fn list_uploads(
        &self,
        listing: &Listing<'_>,
        after_upload: Option<UploadId>,
    ) -> Result<Page<Row<Upload>>, ObjectError> {
        let span = Span::<Upload>::all().after(&((listing.bucket, listing.after), after_upload));
        self.page(listing, span, |row| &row.key.0.key, |row| row).await
    }

    async fn page<R: Table, T>(
        &self,
        listing: &Listing<'_>,
        span: Span<R>,
        key_of: fn(&Row<R>) -> &String,
        describe: impl Fn(Row<R>) -> T,
    ) -> Result<Page<T>, ObjectError> {
        self.bucket(listing.bucket).await?;
        let under = |prefix| (listing.bucket, StartsWith(prefix));
        let mut span = span.starting_at(&under(listing.prefix)).through(&under(listing.prefix));
        if let Some(folder) = listing.folder_of(listing.after) {
            span = span.after(&under(folder));
        }

        let mut page = Page { entries: Vec::new(), folders: Vec::new(), next_after: None };
        let (mut rows, mut last) = (self.catalog.cursor(span), None);
        while let Some(row) = rows.next().await? {
            if page.entries.len() + page.folders.len() == listing.limit {
                page.next_after = last;
                break;
            }
            let key = key_of(&row);
            match listing.folder_of(key) {
                Some(folder) => {
                    rows.skip_past(&(listing.bucket, StartsWith(folder)));
                    last = Some(folder.to_owned());
                    page.folders.push(folder.to_owned());
                }
                None => {
                    last = Some(key.clone());
                    page.entries.push(describe(row));
                }
            }
        }
        Ok(page)
    }
}
