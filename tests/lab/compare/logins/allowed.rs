//! Every difference that the family of logins allows. Each is deliberate, and stands in `docs/differences.md`.
//!
//! An entry takes out of the two records just what it explains, and all else must still agree. None excuses a
//! secret that is shown.

use super::super::trial::Facts;
use super::{CALLS, Pair, STATUS};

pub struct Excuse {
    pub reason: &'static str,
    pub applies: fn(&Pair<'_>) -> bool,
    /// Gets stock's facts, and then ours.
    pub set_aside: fn(&Pair<'_>, &mut Facts, &mut Facts),
}

pub const ALLOWED: &[Excuse] = &[
    Excuse {
        reason: "A bad value of a setting that only libcurl needs is no error",
        applies: |pair| pair.stock.says("config value 'x'") && !pair.ours.says("config value"),
        set_aside: |_, stock, ours| *stock = ours.clone(),
    },
    Excuse {
        reason: "A URL whose password has a bare '#' is refused before anything is sent",
        applies: |pair| {
            pair.ours.says("its password has a bare") && pair.stock.facts[STATUS] == pair.ours.facts[STATUS]
        },
        set_aside: |_, stock, ours| keep_only_what_both_have(stock, ours),
    },
    Excuse {
        reason: "After a redirect, the credential helpers are still told the server's challenges",
        applies: |pair| pair.case.has("redirect"),
        set_aside: |_, stock, ours| {
            for call in [stock, ours].into_iter().flat_map(|facts| facts.get_mut(CALLS).unwrap()) {
                call.truncate(call.find(" wwwauth[]=").unwrap_or(call.len()));
            }
        },
    },
    Excuse {
        reason: "A proxy's password is looked for only once the proxy asks for it",
        applies: |pair| {
            pair.case.get("proxy-login") == "user" && pair.ours.facts["logins at the proxy"].is_empty()
        },
        set_aside: |pair, stock, _| drop_calls(stock, |call| call.contains(&format!(":{}", pair.proxy_port))),
    },
    Excuse {
        reason: "With retries on, the helpers are asked once more after a refusal",
        applies: |pair| pair.case.has("http.maxRetries"),
        set_aside: |_, stock, ours| {
            drop_extra_calls(stock, ours, |call, earlier| {
                call.contains(" get ") && earlier.contains(" erase ")
            })
        },
    },
    Excuse {
        reason: "In a command that is handed over, the helpers are asked by both",
        applies: |pair| pair.ours.outcomes.iter().any(|outcome| outcome.hand_overs() > 0),
        set_aside: |_, stock, ours| drop_extra_calls(stock, ours, |call, _| call.contains(" get ")),
    },
    Excuse {
        reason: "A password that suits none of the server's schemes was never refused, and is not erased",
        applies: |pair| {
            pair.ours.says("no credential suits") || pair.ours.says("names no authentication scheme")
        },
        set_aside: |_, stock, ours| drop_extra_calls(ours, stock, |call, _| call.contains(" erase ")),
    },
];

fn drop_calls(facts: &mut Facts, is_dropped: impl Fn(&str) -> bool) {
    facts.get_mut(CALLS).unwrap().retain(|call| !is_dropped(call));
}

/// Drops the calls of `more` that `fewer` does not have in their place, if they `may_be_extra` after the earlier ones.
fn drop_extra_calls(fewer: &Facts, more: &mut Facts, may_be_extra: impl Fn(&str, &str) -> bool) {
    let (mut expected, mut earlier) = (fewer[CALLS].iter().peekable(), String::new());
    more.get_mut(CALLS).unwrap().retain(|call| {
        let is_kept =
            expected.next_if(|expected| *expected == call).is_some() || !may_be_extra(call, &earlier);
        earlier += call;
        is_kept
    });
}

/// Lets `more` have done more than `fewer`, but nothing else.
fn keep_only_what_both_have(more: &mut Facts, fewer: &Facts) {
    more.iter_mut().for_each(|(aspect, lines)| lines.retain(|line| fewer[aspect].contains(line)));
}
