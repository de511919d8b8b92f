//! The helper's own settings as they apply to one remote, and where each comes from.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use crate::settings::push_parts::PartSize;
use crate::settings::{Settings, quota_folders};

pub struct OwnSetting {
    pub key: &'static str,
    /// `Null` if it is not set, and has no default.
    pub value: Value,
    /// A file, a variable, or `default`.
    pub source: String,
}

impl OwnSetting {
    /// For people.
    pub fn line(&self) -> String {
        let value = match (&self.value, self.key) {
            (Value::String(text), _) => text.clone(),
            (Value::Null, "http.retryAfter") => "not set, so back off exponentially".into(),
            (Value::Null, _) => "none".into(),
            (other, _) => other.to_string(),
        };
        format!("{} = {value} ({})", self.key, self.source)
    }
}

/// All but `http.retryOn`, which is a list.
pub fn of(settings: &Settings) -> Vec<OwnSetting> {
    let last = |key: &str, variable: &str| {
        settings.in_force.iter().rfind(|given| given.name == key || given.name == variable)
    };
    let seconds = |time: Duration| match time.subsec_nanos() {
        0 => json!(time.as_secs()),
        _ => json!(time.as_secs_f64()),
    };
    let path = |path: &Option<PathBuf>| json!(path.as_ref().map(|path| path.to_string_lossy()));
    let (retry, quota) = (settings.retry, &settings.quota);
    let rate = quota.interval.and(last("http.maxRate", "")).map(|given| &given.value);
    let part_size = match settings.push_parts.size {
        PartSize::Off => json!("off"),
        PartSize::Auto => json!("auto"),
        PartSize::AtMost(size) => json!(size),
    };
    let describe = |(key, variable, value): (&'static str, &str, Value)| {
        let source = match last(key, variable) {
            Some(given) if given.name == variable => variable,
            Some(given) => &given.source,
            None => "default",
        };
        OwnSetting { key, value, source: source.to_owned() }
    };
    let all = [
        ("http.maxRetries", "GIT_HTTP_MAX_RETRIES", json!(retry.max_retries)),
        ("http.retryAfter", "GIT_HTTP_RETRY_AFTER", json!(retry.retry_after.map(seconds))),
        ("http.maxRetryTime", "GIT_HTTP_MAX_RETRY_TIME", seconds(retry.max_wait)),
        ("http.maxRate", "", json!(rate)),
        ("http.maxTransfers", "", json!(quota.max_transfers)),
        ("http.quotaDir", "", path(&quota.folder.clone().or_else(|| Some(quota_folders().remove(0))))),
        ("http.deadline", "", json!(settings.deadline.map(seconds))),
        ("http.resultLog", "", path(&settings.result_log)),
        ("http.resume", "", json!(retry.resume)),
        ("http.resumeDir", "", path(&settings.resume_folder)),
        ("http.cache", "", json!(settings.cache.is_on)),
        ("http.cacheDir", "", path(&settings.cache.folder)),
        ("http.cacheSize", "", json!(Some(settings.cache.most_bytes).filter(|bytes| *bytes < u64::MAX))),
        ("http.persist", "", seconds(settings.persist.unwrap_or_default())),
        ("http.pushPartSize", "", part_size),
        ("http.pushPartRef", "", json!(settings.push_parts.namespace)),
        ("http.stockHelper", "GIT_HTTP_STOCK_HELPER", json!(settings.hand_over.name())),
    ];
    all.map(describe).into()
}

/// Each value of `http.retryOn`.
pub fn retry_on(settings: &Settings) -> Vec<OwnSetting> {
    let given = settings.in_force.iter().filter(|given| given.name == "http.retryOn");
    given
        .map(|given| OwnSetting {
            key: "http.retryOn",
            value: json!(given.value),
            source: given.source.clone(),
        })
        .collect()
}
