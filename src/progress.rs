//! A progress bar on standard error, which shows only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output;

/// Gone once it is dropped.
pub struct Progress {
    bar: ProgressBar,
    told: Vec<String>,
}

impl Progress {
    pub fn of_bytes(label: &str) -> Self {
        Self::new(label, "{bytes} of {total_bytes}, {bytes_per_sec}")
    }

    pub fn of_shards(label: &str) -> Self {
        Self::new(label, "{human_pos} of {human_len} shards")
    }

    /// For bytes whose total is not known.
    pub fn of_stream(label: &str) -> Self {
        Self::styled(label, "{prefix} {bytes}, {bytes_per_sec}")
    }

    fn new(label: &str, amounts: &str) -> Self {
        Self::styled(label, &format!("{{prefix}} [{{wide_bar}}] {amounts}, {{eta}} left"))
    }

    fn styled(label: &str, template: &str) -> Self {
        let style = ProgressStyle::with_template(template);
        let bar = ProgressBar::new(0).with_style(style.expect("the template is valid").progress_chars("=> "));
        Self {
            bar: bar.with_prefix(label.to_owned()).with_finish(ProgressFinish::AndClear),
            told: Vec::new(),
        }
    }

    pub fn show(&self, done: u64, left: u64) {
        self.bar.update(|state| {
            state.set_len(done + left);
            state.set_pos(done);
        });
    }

    pub fn expect(&self, total: u64) {
        self.bar.set_length(total);
    }

    pub fn expect_more(&self, amount: u64) {
        self.bar.inc_length(amount);
    }

    /// A remark on standard error, clear of the bar.
    pub fn note(&self, text: impl std::fmt::Display) {
        self.bar.suspend(|| output::note(text));
    }

    pub fn advance(&self, amount: u64) {
        self.bar.inc(amount);
    }

    /// Says why the work is held up, unless it has just said so.
    pub fn explain(&mut self, reasons: &[String]) {
        if !reasons.is_empty() && reasons != self.told {
            self.told = reasons.into();
            self.bar.suspend(|| reasons.iter().for_each(output::note));
        }
    }
}
