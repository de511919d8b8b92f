//! Git's trace outputs, in git's formats. Callers hand over plain text and bytes; redaction is
//! done here, in one place, for headers, request targets and our own arguments. All else is traced as given.

pub mod curl;
pub mod packet;
pub mod result_log;
mod target;
pub mod trace2;

use std::sync::LazyLock;

/// `GIT_TRACE_REDACT`: on unless it is clearly off.
fn redacts() -> bool {
    static REDACTS: LazyLock<bool> = LazyLock::new(|| {
        let value = std::env::var("GIT_TRACE_REDACT").unwrap_or_else(|_| "1".into());
        !["", "0", "false", "no", "off"].contains(&value.to_ascii_lowercase().as_str())
    });
    *REDACTS
}
