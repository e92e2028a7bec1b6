// SPDX-License-Identifier: GPL-2.0

//! A progress bar for work that goes in phases.

use indicatif::{ProgressBar, ProgressStyle};

/// A bar on standard error. The default shows nothing.
#[derive(Clone, Default)]
pub struct Progress(Option<ProgressBar>);

impl Progress {
    /// A bar that shows if standard error is a terminal.
    pub fn on_terminal() -> Self {
        let style = ProgressStyle::with_template("{msg:24} {wide_bar} {percent:>3}%");
        Self(
            style
                .ok()
                .map(|style| ProgressBar::new(0).with_style(style)),
        )
    }

    /// Starts a phase of about `steps` steps.
    pub fn begin(&self, name: &'static str, steps: u64) {
        if let Some(bar) = &self.0 {
            bar.reset();
            bar.set_length(steps);
            bar.set_message(name);
        }
    }

    /// Counts steps as done.
    pub fn advance(&self, steps: u64) {
        if let Some(bar) = &self.0 {
            bar.inc(steps);
        }
    }

    /// Takes the bar off the screen until the next phase.
    pub fn clear(&self) {
        if let Some(bar) = &self.0 {
            bar.finish_and_clear();
        }
    }
}
