//! What the server and the link do to each request of a case, and the record of what they did.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bstr::ByteSlice;

use super::case::Case;
use super::world::is_temporary;
use crate::support::faults::fault;
use crate::support::ntlm::NtlmGuard;
use crate::support::{Act, End, Kind, Seen, Server, packet};

/// Over this many refs, the host of `most-refs` fails.
pub const MOST_REFS: usize = 20;
/// The same for the wants of one request, under `most-wants`.
const MOST_WANTS: usize = 200;
/// Git can start one lazy fetch inside another without end, which would use up the machine's processes.
const MOST_FETCHES: usize = 150;
/// The request that meets a portal, and the first that looks for the server again. Each further one is a wait.
const PORTAL_ANSWERS: usize = 2;
/// Half of a shorter reply does not show that its connection was fast.
const WORTH_CRAWLING: usize = 160 << 10;

#[derive(Clone, Default)]
pub struct Record {
    /// The faults that happened, by name.
    pub hits: Vec<String>,
    /// Whether the reply to a request with the user's refs was lost after its whole body had come.
    pub has_lost_reply: bool,
    pub has_cut_pack: bool,
    /// Whether the command has come to the request at which it is to be killed.
    pub awaits_kill: bool,
}

struct State {
    case: Case,
    is_sound: bool,
    /// The length of the longest reply that stock got, by which cuts are placed.
    reply_size: usize,
    schedule: Vec<(String, String)>,
    kill: Option<String>,
    counts: [usize; 2],
    fetches: usize,
    ntlm: NtlmGuard,
    /// Whether the pack that `after-cut` follows has been cut, and the login that had asked for it.
    is_cut: Arc<AtomicBool>,
    login_at_cut: Option<String>,
    portal_answers: usize,
    /// How many replies `large-packs` has met.
    spoiled: Arc<AtomicUsize>,
    record: Record,
}

#[derive(Clone)]
pub struct Link(Arc<Mutex<State>>);

impl Link {
    pub fn sound(case: &Case, server: &Server) -> Self {
        let link = Self::faulty(case, server, 0);
        link.0.lock().unwrap().is_sound = true;
        link
    }

    pub fn faulty(case: &Case, server: &Server, reply_size: usize) -> Self {
        let schedule = case.starting_with("fault").filter_map(|(_, fault)| fault.split_once('@'));
        let link = Self(Arc::new(Mutex::new(State {
            schedule: schedule.map(|(what, request)| (what.to_owned(), request.to_owned())).collect(),
            kill: case.has("kill").then(|| case.get("kill").to_owned()),
            case: case.clone(),
            is_sound: false,
            reply_size,
            counts: [0, 0],
            fetches: 0,
            ntlm: NtlmGuard::default(),
            is_cut: Arc::default(),
            login_at_cut: None,
            portal_answers: 0,
            spoiled: Arc::default(),
            record: Record::default(),
        })));
        let (early, late) = (link.clone(), link.clone());
        server.script_both(
            move |request| early.0.lock().unwrap().before_body(request),
            move |request| late.0.lock().unwrap().after_body(request),
        );
        link
    }

    pub fn record(&self) -> Record {
        let state = self.0.lock().unwrap();
        let mut record = state.record.clone();
        record.hits.extend(vec!["large-packs".to_owned(); state.spoiled.load(SeqCst)]);
        record
    }

    /// Ends the schedule. The link's lasting limits stay.
    pub fn calm_down(&self) {
        let mut state = self.0.lock().unwrap();
        (state.schedule, state.fetches) = (Vec::new(), 0);
    }

    /// Says whether a kill was due.
    pub fn take_kill(&self) -> bool {
        std::mem::take(&mut self.0.lock().unwrap().record.awaits_kill)
    }

    pub fn call_off_kill(&self) {
        let mut state = self.0.lock().unwrap();
        (state.kill, state.record.awaits_kill) = (None, false);
    }
}

impl State {
    fn before_body(&mut self, request: &Seen) -> Act {
        let next = (self.counts[0] + 1).to_string();
        let is_due = |(what, at): &(String, String)| what.starts_with("early-") && *at == next;
        match self.schedule.iter().position(is_due) {
            Some(index) if !self.is_sound && request.kind() == Kind::Push => {
                self.counts[0] += 1;
                let (what, _) = self.schedule.remove(index);
                // A small body has gone out whole before the fault is heard of.
                self.record.has_lost_reply = true;
                self.hit(&what, fault(&what["early-".len()..], request, 0))
            }
            _ => Act::Pass,
        }
    }

    fn after_body(&mut self, request: &Seen) -> Act {
        if self.case.has("ntlm") && request.method == "POST" && request.target.ends_with("receive-pack") {
            return self.ntlm.decide(request);
        }
        self.fetches += usize::from(request.kind() == Kind::Fetch);
        if self.fetches > MOST_FETCHES {
            return self.hit("endless fetches", Act::status(403, &[]));
        }
        if let Some(act) = self.after_cut(request).or_else(|| self.servers_own_refusal(request)) {
            return act;
        }
        let act = if self.is_sound { Act::Pass } else { self.scheduled(request) };
        let act = if matches!(act, Act::Pass) && !self.is_sound { self.limited(request) } else { act };
        match act {
            Act::Pass if self.case.get("offers") == "no-thin" && request.kind() == Kind::Discovery => {
                // In place of as many bytes, so that the packet keeps its length.
                Act::rewrite(|_, body| body.replacen("agent=git", "no-thin x", 1))
            }
            Act::Pass => act,
            _ => {
                let is_turned_away = matches!(&act, Act::Reply(400 | 411 | 413 | 429, ..));
                self.record.has_lost_reply |= !is_turned_away && !user_refs(request).is_empty();
                self.record.has_cut_pack |= matches!(act, Act::Cut(..)) && request.kind() == Kind::Fetch;
                act
            }
        }
    }

    /// What both helpers meet.
    fn servers_own_refusal(&mut self, request: &Seen) -> Option<Act> {
        if self.case.get("after-cut") == "expiry" && request.header("authorization").is_none() {
            return Some(fault("401", request, 0));
        }
        let is_refused = self.case.has("refusal") && request.kind() == Kind::Fetch;
        let act = is_refused.then(|| fault(self.case.get("refusal"), request, 0))?;
        Some(self.hit_once("refusal", act))
    }

    /// A portal, or the end of a login. With the cut before it, that is one setback.
    fn after_cut(&mut self, request: &Seen) -> Option<Act> {
        let act = match self.case.get("after-cut") {
            _ if !self.is_cut.load(SeqCst) => return None,
            "expiry" if request.header("authorization") == self.login_at_cut.as_deref() => {
                Act::status(403, &[])
            }
            "expiry" => return None,
            _ if self.portal_answers == PORTAL_ANSWERS => return None,
            portal => {
                self.portal_answers += 1;
                fault(portal, request, 0)
            }
        };
        self.record.has_cut_pack = true;
        Some(self.hit_once("after-cut", act))
    }

    /// The faults that only a fetch meets, each at the first request that suits it.
    fn occasional(&mut self, request: &Seen) -> Act {
        let is_fetch = request.kind() == Kind::Fetch;
        let is_anonymous = request.header("authorization").is_none();
        match self.case.get("anonymous") {
            "limited" if is_anonymous && is_fetch => {
                return self.hit("anonymous", fault("anonymous", request, 0));
            }
            "challenged" if is_anonymous && request.method == "POST" && !self.has_hit("anonymous") => {
                return self.hit("anonymous", fault("401", request, 0));
            }
            _ => {}
        }
        match (self.case.get("poor"), request.kind()) {
            _ if self.has_hit("poor") => {}
            ("silent-discovery", Kind::Discovery) | ("silent-fetch", Kind::Fetch) => {
                return self.hit("poor", fault("silence", request, 0));
            }
            ("crawl", Kind::Fetch) if self.reply_size > WORTH_CRAWLING => {
                return self.hit("poor", Act::Crawl(self.reply_size / 2, 2));
            }
            _ => {}
        }
        if !(is_fetch && self.case.has("after-cut")) || self.is_cut.load(SeqCst) {
            return Act::Pass;
        }
        self.login_at_cut = request.header("authorization").map(str::to_owned);
        let is_cut = self.is_cut.clone();
        Act::rewrite(move |_, mut body| {
            if let Some(start) = body.find("\x01PACK") {
                body.truncate(start.midpoint(body.len()));
                is_cut.store(true, SeqCst);
            }
            body
        })
    }

    fn scheduled(&mut self, request: &Seen) -> Act {
        let is_main = matches!(request.kind(), Kind::Push | Kind::Fetch);
        let count = &mut self.counts[usize::from(!is_main)];
        *count += 1;
        let name = if is_main { count.to_string() } else { char::from(b'`' + *count as u8 % 27).to_string() };
        if let Some(kill) = self.kill.take_if(|kill| kill.trim_end_matches("-done") == name) {
            self.record.awaits_kill = true;
            let act = match request.kind() {
                Kind::Fetch => Act::Cut(self.reply_size / 2, End::Stall),
                _ if kill.ends_with("-done") => Act::Break(End::Stall).after_work(),
                _ => Act::Break(End::Stall),
            };
            return self.hit("kill", act);
        }
        let Some(index) = self.schedule.iter().position(|(_, at)| *at == name) else {
            return Act::Pass;
        };
        let (what, _) = self.schedule.remove(index);
        // The server cannot work on a request that the link does not let through.
        if (what.ends_with("-done") || what.ends_with("-working")) && self.is_over_limit(request) {
            return Act::Pass;
        }
        self.record.has_cut_pack |= what.starts_with("flip");
        let size = if request.kind() == Kind::Fetch { self.reply_size } else { 100 };
        self.hit(&what, fault(what.trim_start_matches("early-"), request, size))
    }

    fn is_over_limit(&self, request: &Seen) -> bool {
        request.kind() == Kind::Push && self.case.size_limit().is_some_and(|most| request.body.len() > most)
    }

    /// The faults that every request of some form meets.
    fn limited(&mut self, request: &Seen) -> Act {
        let case = self.case.clone();
        let is_chunked = request.method == "POST" && request.header("content-length").is_none();
        if case.has("chunked") && is_chunked {
            return self.hit("chunked", fault(case.get("chunked"), request, 0));
        }
        if case.has("gzip") && request.header("content-encoding").is_some() {
            return self.hit("gzip", fault(case.get("gzip"), request, 0));
        }
        if self.is_over_limit(request) {
            let act = match case.get("limit") {
                "input" => {
                    Act::typed(200, "x/y", packet("\x02fatal: pack exceeds maximum allowed size\n") + "0000")
                }
                what => fault(what, request, 0),
            };
            return self.hit("limit", act);
        }
        if user_refs(request).len() > MOST_REFS {
            return match case.get("most-refs") {
                "" => Act::Pass,
                "silent" => self
                    .hit("most-refs", Act::typed(200, "x/y", packet("\x02Internal Server Error\n") + "0000")),
                "partly" if !request.has(" atomic") && !request.has("push-cert") => {
                    self.hit("most-refs", Act::Partly(MOST_REFS, Box::new(Act::status(504, &[]))))
                }
                _ => self.hit("most-refs", Act::status(500, &[])),
            };
        }
        if case.has("most-wants") && request.body.find_iter("want ").count() > MOST_WANTS {
            return self.hit("most-wants", fault(case.get("most-wants"), request, 0));
        }
        match self.occasional(request) {
            Act::Pass if case.has("large-packs") && request.kind() == Kind::Fetch => self.spoil_if_large(),
            act => act,
        }
    }

    /// Whatever the request, one object always fits.
    fn spoil_if_large(&self) -> Act {
        let how = self.case.get("large-packs").to_owned();
        let largest_object = if self.case.get("large-file") == "growing" { 50 << 10 } else { 14 << 10 };
        let most = match &*how {
            "cut" => largest_object.max(self.reply_size / 3),
            _ => largest_object.max(self.reply_size * 9 / 10),
        };
        let spoiled = self.spoiled.clone();
        Act::rewrite(move |head, mut body| {
            let Some(start) =
                body.find("\x01PACK").map(|at| at - 4).filter(|start| body.len() - start > most)
            else {
                return body;
            };
            spoiled.fetch_add(1, SeqCst);
            body.truncate(if how == "cut" { start + most } else { start });
            body.extend(if how == "end-early" { &b"0000"[..] } else { b"" });
            head.status = how.parse().unwrap_or(head.status);
            body
        })
    }

    fn has_hit(&self, name: &str) -> bool {
        self.record.hits.iter().any(|hit| hit == name)
    }

    fn hit_once(&mut self, name: &str, act: Act) -> Act {
        if self.has_hit(name) { act } else { self.hit(name, act) }
    }

    fn hit(&mut self, name: &str, act: Act) -> Act {
        self.record.hits.push(name.to_owned());
        act
    }
}

pub fn user_refs(request: &Seen) -> Vec<String> {
    request.pushed_refs().into_iter().filter(|name| !is_temporary(name)).collect()
}
