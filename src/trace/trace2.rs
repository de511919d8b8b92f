//! Trace2's normal, perf and event targets, joined to the session of the git that started us.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Instant;

use serde_json::{Value, json};

use super::target::{Target, caller, is_on, stamp};
use crate::base::console::printable;
use crate::base::secret::scrub;
use crate::base::url::anonymize;
use crate::os::system;

/// The name that the stock helper reports, which dashboards group by.
const COMMAND_NAME: &str = "remote-curl";
const EVENT_FORMAT_VERSION: &str = "3";

static SESSION: OnceLock<Session> = OnceLock::new();

struct Session {
    id: String,
    hierarchy: String,
    started: Instant,
    normal: Option<Output>,
    perf: Option<Output>,
    event: Option<Output>,
}

struct Output {
    target: Target,
    is_brief: bool,
}

/// One event, as each of the formats needs it.
struct Event<'a> {
    name: &'a str,
    category: &'a str,
    is_timed: bool,
    normal: String,
    perf: String,
    fields: Value,
}

/// Opens the targets. `configured` gives a `trace2.*` value from the system or global config.
/// Call it once, early: events before it are lost, and children before it do not join the session.
pub fn start(started: Instant, git_version: &str, configured: impl Fn(&str) -> Option<OsString>) {
    let now = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.6fZ");
    let own_id = format!("{now}-H{:08x}-P{:08x}", host_hash(), std::process::id());
    let open = |variable: &str, key: &str| {
        let setting = |variable: &str, suffix: &str| {
            std::env::var_os(variable).or_else(|| configured(&format!("{key}{suffix}")))
        };
        let mut value = setting(variable, "target")?;
        if Path::new(&value).is_absolute() && Path::new(&value).is_dir() {
            value = Path::new(&value).join(format!("{own_id}.{key}")).into();
        }
        let brief = setting(&format!("{variable}_BRIEF"), "brief");
        Some(Output {
            target: Target::open(variable, &value)?,
            is_brief: brief.is_some_and(|value| is_on(&value.to_string_lossy())),
        })
    };
    let under_parent = |variable: &str, own: &str| match std::env::var(variable) {
        Ok(parent) if !parent.is_empty() => format!("{parent}/{own}"),
        _ => own.to_owned(),
    };
    let session = Session {
        id: under_parent("GIT_TRACE2_PARENT_SID", &own_id),
        hierarchy: under_parent("GIT_TRACE2_PARENT_NAME", COMMAND_NAME),
        started,
        normal: open("GIT_TRACE2", "normal"),
        perf: open("GIT_TRACE2_PERF", "perf"),
        event: open("GIT_TRACE2_EVENT", "event"),
    };
    if session.normal.is_some() || session.perf.is_some() || session.event.is_some() {
        SESSION.get_or_init(|| session).announce(git_version);
    }
}

/// The variables that put a child process into our session. There are none while trace2 is off.
pub fn child_environment() -> impl Iterator<Item = (&'static str, &'static String)> {
    SESSION.get().into_iter().flat_map(|session| {
        [("GIT_TRACE2_PARENT_SID", &session.id), ("GIT_TRACE2_PARENT_NAME", &session.hierarchy)]
    })
}

/// Writes a `data` event in the category `http`. Nothing in `value` is redacted.
#[track_caller]
pub fn data(key: &str, value: impl Display) {
    if let Some(session) = SESSION.get() {
        let text = scrub(&value.to_string());
        session.emit_data("data", key, &text, json!(text));
    }
}

/// The same as a `data_json` event. The caller must have scrubbed `value`.
#[track_caller]
pub fn data_json(key: &str, value: &Value) {
    if let Some(session) = SESSION.get() {
        session.emit_data("data_json", key, &value.to_string(), value.clone());
    }
}

/// Whether any target is open.
pub fn is_in_use() -> bool {
    SESSION.get().is_some()
}

/// Only traces `message`. Showing it to the user is left to the caller.
pub fn error(message: impl Display) {
    if let Some(session) = SESSION.get() {
        let text = scrub(&message.to_string());
        session.emit(Event::plain("error", &text, json!({"msg": text, "fmt": "%s"})));
    }
}

/// Writes the closing `exit` and `atexit` events. It does not end the process.
pub fn exit(code: u8) {
    let Some(session) = SESSION.get() else {
        return;
    };
    for name in ["exit", "atexit"] {
        session.emit(Event {
            is_timed: true,
            normal: format!("{name} elapsed:{:.6} code:{code}", session.elapsed()),
            ..Event::plain(name, &format!("code:{code}"), json!({"code": code}))
        });
    }
}

impl<'a> Event<'a> {
    fn plain(name: &'a str, text: &str, fields: Value) -> Self {
        Self {
            name,
            category: "",
            is_timed: false,
            normal: format!("{name} {text}"),
            perf: text.to_owned(),
            fields,
        }
    }
}

impl Session {
    fn announce(&self, git_version: &str) {
        let version = json!({"evt": EVENT_FORMAT_VERSION, "exe": git_version});
        self.emit(Event::plain("version", git_version, version));

        let argv: Vec<String> = std::env::args_os()
            .map(|argument| argument.to_string_lossy().into_owned())
            .map(|text| if text.contains("://") { anonymize(&text) } else { text })
            .collect();
        let start = Event::plain("start", &argv.join(" "), json!({"argv": argv}));
        self.emit(Event { is_timed: true, ..start });

        let names = json!({"name": COMMAND_NAME, "hierarchy": self.hierarchy});
        let text = format!("{COMMAND_NAME} ({})", self.hierarchy);
        self.emit(Event::plain("cmd_name", &text, names));
        data("http/helper", format_args!("git-remote-https/{}", crate::base::VERSION));
    }

    fn elapsed(&self) -> f64 {
        self.started.elapsed().as_micros() as f64 / 1e6
    }

    #[track_caller]
    fn emit_data(&self, name: &str, key: &str, text: &str, value: Value) {
        self.emit(Event {
            name,
            category: "http",
            is_timed: true,
            normal: format!("data {key}:{text}"),
            perf: format!("{key}:{text}"),
            fields: json!({
                "t_rel": self.elapsed(), "nesting": 1, "category": "http", "key": key, "value": value,
            }),
        });
    }

    #[track_caller]
    fn emit(&self, event: Event<'_>) {
        let elapsed = event.is_timed.then(|| self.elapsed());
        if let Some(Output { target, is_brief }) = &self.normal {
            let prefix = if *is_brief { String::new() } else { stamp(50) };
            target.write_line(format!("{prefix}{}", printable(&event.normal)));
        }
        if let Some(Output { target, is_brief }) = &self.perf {
            let prefix = if *is_brief { String::new() } else { stamp(45) + "| " };
            let time = elapsed.map(|time| format!("{time:.6}")).unwrap_or_default();
            target.write_line(format!(
                "{prefix}d{} | {:24} | {:12} |     | {time:>9} | {:9} | {:12} | {}",
                self.id.matches('/').count(),
                "main",
                event.name,
                "",
                event.category,
                printable(&event.perf),
            ));
        }
        if let Some(Output { target, is_brief }) = &self.event {
            let mut record = json!({"event": event.name, "sid": self.id, "thread": "main"});
            if !is_brief || matches!(event.name, "version" | "atexit") {
                let now = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%S%.6fZ");
                record["time"] = now.to_string().into();
            }
            if !is_brief {
                let (file, line) = caller();
                record["file"] = file.into();
                record["line"] = line.into();
            }
            if let Some(elapsed) = elapsed {
                record["t_abs"] = elapsed.into();
            }
            if let Some(fields) = event.fields.as_object() {
                for (key, value) in fields {
                    record[key] = value.clone();
                }
            }
            target.write_line(record.to_string());
        }
    }
}

/// Tells machines apart in a session id without naming them.
fn host_hash() -> u32 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::default().hash_one(system::host_name()) as u32
}
