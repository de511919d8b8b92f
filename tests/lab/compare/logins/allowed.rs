//! Every difference that the family of logins allows. Each is deliberate, and stands in `docs/differences.md`.
//!
//! An entry takes out of the two records just what it explains, and all else must still agree. None excuses a
//! secret that is shown, or a login that has gone astray.

use super::super::trial::Facts;
use super::{Attempt, CALLS, Pair, STATUS, STORED};

pub struct Excuse {
    pub reason: &'static str,
    pub applies: fn(&Pair<'_>) -> bool,
    /// Gets stock's facts, and then ours.
    pub set_aside: fn(&Pair<'_>, &mut Facts, &mut Facts),
}

pub const ALLOWED: &[Excuse] = &[
    Excuse {
        reason: "The stock helper crashes or hangs, or ends over a bad value of a setting that is not needed",
        applies: |pair| {
            let has_hung = pair.stock.outcomes.iter().any(|outcome| outcome.code.is_none());
            (has_hung
                || ["BUG:", "config value 'x'", "Invalid proxy URL"]
                    .iter()
                    .any(|text| pair.stock.says(text) && !pair.ours.says(text)))
                && does_no_worse(pair)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "The URL's user is kept, where a new libcurl makes the stock helper forget it after the first reply",
        applies: |pair| {
            let has_asked = pair.stock.facts[CALLS].iter().any(|call| !call.contains(" store "));
            let may_show = has_asked
                || pair.case.has("netrc")
                || pair.stock.outcomes.iter().any(|run| run.code != Some(0));
            let has_userinfo = pair.case.has("userinfo") || pair.case.get("redirect") == "with-login";
            pair.drops_userinfo && has_userinfo && may_show && does_no_worse(pair)
        },
        set_aside: everything,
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
            let has_ended_at_prompt = pair.stock.facts["the use of the proxy"].is_empty();
            pair.case.get("proxy-login") == "user" && has_ended_at_prompt && does_no_worse(pair)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "A proxy's login is asked for with its challenge, and stored or erased on the proxy's own answer",
        applies: |pair| pair.case.has("proxy"),
        set_aside: |pair, stock, ours| {
            let is_for_proxy = |call: &str| call.contains(&format!(":{}", pair.proxy_port));
            let has_stored = ours[CALLS].iter().any(|call| is_for_proxy(call) && call.contains(" store "));
            let has_only_lent = pair.case.has("http.persist") && pair.case.get("proxy-login") == "user";
            let had_to_store = ours["logins at the proxy"].iter().any(|login| login.contains(':'))
                && !has_stored
                && !has_only_lent;
            drop_calls(stock, |call| is_for_proxy(call) && !(had_to_store && call.contains(" store ")));
            drop_calls(ours, is_for_proxy);
            // A helper's token, which the stock helper cannot give to a proxy.
            ours.get_mut("logins at the proxy")
                .unwrap()
                .retain(|login| !login.starts_with("Staged") && !login.starts_with("Bearer"));
            if !had_to_store {
                let port = format!("%3a{}", pair.proxy_port);
                for facts in [stock, ours] {
                    facts.get_mut(STORED).unwrap().retain(|line| !line.contains(&port));
                }
            }
        },
    },
    Excuse {
        reason: "Each origin has its own login, so a redirect neither carries one along nor has it erased",
        applies: |pair| {
            let has_stock_failed = pair.stock.outcomes[0].code != Some(0);
            let is_elsewhere =
                matches!(pair.case.get("redirect"), "other-port" | "other-name" | "with-login");
            let has_carried = pair.stock.facts["logins"]
                .iter()
                .any(|line| line.contains("moved.git") && !pair.ours.facts["logins"].contains(line));
            is_elsewhere
                && (has_stock_failed && does_no_worse(pair)
                    || has_carried
                        && (does_no_worse(pair)
                            || pair.case.has("http.proactiveAuth")
                            || pair.case.get("header") == "login"))
        },
        set_aside: everything,
    },
    Excuse {
        reason: "A login in a redirect is stored only if the server asks for it",
        applies: |pair| pair.case.get("redirect") == "with-login",
        set_aside: |_, stock, ours| {
            drop_extra_calls(ours, stock, |call, _| call.contains(" store ") && call.contains("mover"));
            stock
                .get_mut(STORED)
                .unwrap()
                .retain(|line| !line.contains("mover") || ours[STORED].contains(line));
        },
    },
    Excuse {
        reason: "An entry in .netrc for another user than the URL's is not used",
        applies: |pair| {
            let has_used =
                |attempt: &Attempt| attempt.facts["logins"].iter().any(|line| line.contains("netrc"));
            let is_named = matches!(pair.case.get("netrc"), "right" | "default" | "quoted")
                && pair.case.get("userinfo") == "user";
            pair.case.has("userinfo") && !is_named && has_used(&pair.stock) && !has_used(&pair.ours)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "A login that the stock helper forgets or passes over is still tried, and works",
        applies: |pair| {
            let mut runs = pair.stock.outcomes.iter().zip(&pair.ours.outcomes);
            let has_gained = runs.any(|(stock, ours)| stock.code != Some(0) && ours.code == Some(0));
            has_gained
                && does_no_worse(pair)
                && ["netrc", "userinfo", "redirect-guarded"].iter().any(|name| pair.case.has(name))
        },
        set_aside: everything,
    },
    Excuse {
        reason: "A password that suits none of the server's schemes was never refused, and is not erased",
        applies: |pair| {
            pair.ours.says("no credential suits") || pair.ours.says("names no authentication scheme")
        },
        set_aside: |_, stock, ours| drop_extra_calls(ours, stock, |call, _| call.contains(" erase ")),
    },
    Excuse {
        reason: "After a login from .netrc, the helpers get their turn, even where a redirect makes stock give up",
        applies: |pair| {
            let has_given_up =
                pair.stock.says("Authentication failed") && pair.stock.outcomes[0].code != Some(0);
            pair.case.has("netrc")
                && pair.case.get("redirect") == "relative"
                && has_given_up
                && does_no_worse(pair)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "A redirect within one origin keeps the login, so the helpers are not asked or told of it again",
        applies: |pair| matches!(pair.case.get("redirect"), "relative" | "absolute"),
        set_aside: |_, stock, ours| {
            drop_extra_calls(ours, stock, |call, _| !call.contains(" erase "));
            stock
                .get_mut(STORED)
                .unwrap()
                .retain(|line| !line.contains("moved.git") || ours[STORED].contains(line));
        },
    },
    Excuse {
        reason: "With http.emptyAuth and a user in the URL, the helpers are asked only once the server asks",
        applies: |pair| {
            let has_user = matches!(pair.case.get("userinfo"), "user" | "token");
            pair.case.get("http.emptyAuth") == "true" && has_user && does_no_worse(pair)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "A blank user does not keep .netrc or the helpers from their turn",
        applies: |pair| {
            let is_blank = pair.case.get("http.emptyAuth") == "true"
                && (pair.case.has("netrc") || pair.case.get("guard") == "hiding");
            let has_given_up =
                pair.case.get("userinfo") == "no-user" && pair.stock.says("Authentication failed");
            (is_blank || has_given_up) && does_no_worse(pair)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "With a login in http.extraHeader, no other is looked for, and so none is erased",
        applies: |pair| pair.case.get("header") == "login" && does_no_worse(pair),
        set_aside: everything,
    },
    Excuse {
        reason: "If the server takes only tokens, the helpers are asked for one even though the URL has a password",
        applies: |pair| {
            let has_password = !matches!(pair.case.get("userinfo"), "" | "user" | "token")
                || pair.case.get("redirect") == "with-login";
            has_password && matches!(pair.case.get("guard"), "bearer" | "stages") && does_no_worse(pair)
        },
        set_aside: everything,
    },
    Excuse {
        reason: "Cookies are saved even after an error, and the file keeps its order",
        applies: |pair| pair.case.has("http.saveCookies") && pair.case.has("then-private"),
        set_aside: |pair, stock, ours| {
            let has_failed = pair.stock.outcomes[0].code != Some(0);
            for lines in [stock, ours].map(|facts| facts.get_mut("cookies").unwrap()) {
                let later = Vec::from_iter(lines.extract_if(.., |line| line.contains("private.git")));
                let mut pairs =
                    Vec::from_iter(later.iter().flat_map(|line| line.split([' ', ';'])).map(str::to_owned));
                pairs.sort_unstable();
                pairs.dedup();
                lines.extend(pairs.into_iter().filter(|_| !has_failed));
            }
        },
    },
    Excuse {
        reason: "A secret http.extraHeader goes only to the remote's own origin",
        applies: |pair| pair.case.get("header") == "secret",
        set_aside: |_, stock, ours| {
            let sent = stock.get_mut("extra headers").unwrap();
            sent.retain(|line| !line.contains("moved.git") || ours["extra headers"].contains(line));
        },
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
];

/// Whether each run of ours has ended, and has succeeded if stock's did.
fn does_no_worse(pair: &Pair<'_>) -> bool {
    let mut runs = pair.stock.outcomes.iter().zip(&pair.ours.outcomes);
    runs.all(|(stock, ours)| ours.code.is_some() && (ours.code == Some(0) || stock.code != Some(0)))
}

/// For where the two take different ways from the start.
fn everything(_: &Pair<'_>, stock: &mut Facts, ours: &mut Facts) {
    stock.clone_from(ours);
}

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
