//! Does what the machine says for one of git's requests, and tells it what came of that. It decides nothing.

use std::io::Write;
use std::ops::ControlFlow::{self, Break, Continue};
use std::rc::Rc;

use super::collector::{Collected, Collector, Hold};
use super::delivered::{Delivered, PackFolder};
use super::fetcher::Fetcher;
use super::job::Job;
use super::machine::{Action, Chore, Event, FetchMachine, Gain, Given, Occasion, Summary, Untouched};
use super::outage::Outage;
use super::pack_receiver::PackReceiver;
use crate::base::error::{Error, Result};
use crate::base::progress::{grouped, size};
use crate::base::spool::Spool;
use crate::base::{console, deadline, shutdown, tally};
use crate::fault::{Attempts, Fault, HttpResult};
use crate::git::command::git_is_gone;
use crate::git::local_objects::LocalObjects;
use crate::resume::{FollowUp, PartialPack, Resumption, hint_at_large_object, resume_hint};
use crate::smart::fetch_request::FetchRequest;
use crate::smart::preamble::{Preamble, lists_all_tags};
use crate::smart::{Service, rpc_failure};
use crate::trace::trace2;

struct Driver<'a, W> {
    fetcher: &'a Fetcher<'a>,
    body: &'a Spool,
    git: &'a mut W,
    job: Job,
    /// While there is one, it has the partial pack that counts.
    resumption: Option<Resumption>,
    /// What git is to be answered with: the last reply to its own request, or the text from a probe.
    answer: Collected,
    /// The texts of the probes that have had their replies, and how many of git's wants those were for.
    probed: (Vec<Spool>, usize),
    /// Whether the last pack was broken off for its damage.
    was_damaged: bool,
    /// What had arrived when the resume last went on after a cut, or from an earlier run.
    bytes_spared: u64,
    attempts: Attempts,
    outage: Outage,
}

/// Why a driver stops without a fault.
enum Stop {
    /// With the reply's text, if that was the server's whole answer.
    Answered(Option<Spool>),
    NeedsDiscovery,
}

impl Fetcher<'_> {
    /// Asks until `git` has one whole reply to `body`.
    /// It may wait, resume and print warnings. After an error, git may have had the start of a reply.
    /// `body` loses its filter if the server turns out to have withdrawn that.
    pub(super) async fn ask(
        &mut self,
        service: Service,
        body: &mut Spool,
        git: &mut impl Write,
    ) -> Result<()> {
        let mut machine = FetchMachine::new(self.remote.client.settings.retry);
        loop {
            let job = Job::prepare(self, service, body).map_err(|error| rpc_failure(error.into()))?;
            let (answer, attempts) = (Collected::of_text(job.framing, Spool::new()), Attempts::new());
            let mut driver = Driver {
                fetcher: self,
                body,
                git,
                job,
                resumption: None,
                answer,
                probed: Default::default(),
                was_damaged: false,
                bytes_spared: 0,
                attempts,
                outage: Outage::default(),
            };
            let stop = Box::pin(driver.run(&mut machine)).await.map_err(rpc_failure)?;
            driver.end_resumption();
            let Driver {
                job: Job { partial, set_aside, packs_before, fetch, lists_refs, .. }, answer, ..
            } = driver;
            let Stop::Answered(text) = stop else {
                // It may be an earlier run's, which the next job is to find unclaimed.
                drop((partial, set_aside));
                self.rediscover().await?;
                continue;
            };
            // A larger one may be another fetch's.
            let replaced = set_aside.filter(|earlier| earlier.end() <= partial.end());
            for partial in replaced.into_iter().chain([partial]).filter(PartialPack::outlives_run) {
                let Some(fetch) = &fetch else { break };
                let said = text.as_ref().unwrap_or(&answer.text).reader();
                let Preamble { wanted_refs, shallows, .. } =
                    Preamble::parse(said, fetch.hash).unwrap_or_default();
                self.delivered.push(Delivered {
                    partial,
                    before: packs_before.clone(),
                    wants: [fetch.wants.clone(), wanted_refs].concat(),
                    has_edge: !shallows.is_empty() || !self.server().shallows()?.is_empty(),
                });
            }
            if let Some(text) = text.filter(|_| lists_refs) {
                (self.listed, self.has_listed_tags) = (text, lists_all_tags(body.reader())?);
            }
            return git.flush().map_err(git_is_gone);
        }
    }
}

impl<W: Write> Driver<'_, W> {
    async fn run(&mut self, machine: &mut FetchMachine) -> HttpResult<Stop> {
        let mut event = Event::Prepared(self.job.conditions);
        loop {
            match self.perform(machine.step(event)).await? {
                Continue(next) => event = next,
                Break(stop) => return Ok(stop),
            }
        }
    }

    async fn perform(&mut self, action: Action) -> HttpResult<ControlFlow<Stop, Event>> {
        let remote = &*self.fetcher.remote;
        Ok(Continue(match action {
            Action::After(chore, action) => {
                // A child that was stopped makes a partial pack look useless.
                deadline::check_children().map_err(|error| self.amid_resume(error))?;
                self.do_chore(chore)?;
                return Box::pin(self.perform(*action)).await;
            }
            Action::Request(git) => self.request(git).await,
            Action::Rediscover => return Ok(Break(Stop::NeedsDiscovery)),
            Action::IndexEarlierRun => Event::Indexed(self.index_earlier_run()),
            Action::IndexCutReply => Event::Indexed(self.index_cut_reply()),
            Action::Probe { most_wants } => Event::Probed(Box::pin(self.probe(most_wants)).await?),
            Action::FollowUp { may_send_original } => {
                Box::pin(self.follow_up(may_send_original)).await.map_err(|error| self.amid_resume(error))?
            }
            Action::Wait(fault) => match remote.client.recover(&mut self.attempts, fault).await {
                Ok(()) => Event::Waited,
                Err(fault) => Event::GaveUp { fault, is_exhausted: self.attempts.is_exhausted() },
            },
            Action::AwaitNetwork(fault) => {
                Event::Helped(Box::pin(self.outage.wait_out(remote, &fault)).await)
            }
            Action::Ease { smaller_than, less_work } => {
                let planner = &mut resuming(&mut self.resumption)?.planner;
                let is_smaller = smaller_than.is_some_and(|size| planner.shrink_requests(size));
                Event::Helped((less_work && planner.ask_for_less()) || is_smaller)
            }
            Action::ChangeStrategy(why) => {
                Event::Helped(resuming(&mut self.resumption)?.planner.ask_another_way(why).is_ok())
            }
            Action::Deliver(given) => {
                self.answer.deliver(&given, &self.job.partial, self.git)?;
                return Ok(Break(Stop::Answered(Some(std::mem::replace(
                    &mut self.answer.text,
                    Spool::new(),
                )))));
            }
            Action::DeliverResumed(given) => {
                if given.is_nothing() {
                    // The bases of thin deltas may have come from a promisor since.
                    self.job.packs_before = PackFolder::now();
                }
                let resumption = resuming(&mut self.resumption)?;
                let delivered =
                    self.answer.deliver_with(&given, self.git, |git| resumption.finish(given.prefix(), git));
                delivered.map_err(|error| self.amid_resume(error))?;
                tally::update(|tally| tally.bytes_resumed += self.bytes_spared);
                return Ok(Break(Stop::Answered(None)));
            }
            Action::DeliverError(given, fault) => {
                self.with_resume_hint(fault).into_error().report_beside_git();
                // Git has had no pack, so what is kept of one stays.
                self.job.partial = PartialPack::new(None);
                self.answer.deliver(&given, &self.job.partial, self.git)?;
                return Ok(Break(Stop::Answered(None)));
            }
            Action::Suspend(fault) => return Err(self.with_resume_hint(fault)),
            Action::Fail(fault) => return Err(fault),
        }))
    }

    fn do_chore(&mut self, chore: Chore) -> Result<()> {
        match chore {
            Chore::RenewBudget => self.attempts.note_progress(),
            Chore::CarryOn(cut) => {
                let (objects, bytes) = self.note_kept()?;
                trace2::data("http/resume-cause", cut.summary());
                trace2::data("http/resume-kept-objects", objects);
                let objects = grouped(objects);
                let what = if self.was_damaged { "pack damaged within" } else { "connection lost at" };
                console::warning(format_args!("{what} {bytes}, keeping {objects} objects, resuming"));
                self.fetcher.remote.client.carry_on(&mut self.attempts, &cut);
            }
            Chore::BeginResume(occasion, most_wants) => self.begin_resume(occasion, most_wants)?,
            Chore::EmptyPartial => {
                self.end_resumption();
                self.job.partial.truncate(self.job.partial.start())?;
            }
            Chore::SetPartialAside => {
                self.job.set_aside = self.resumption.take().map(Resumption::into_partial)
            }
            Chore::DiscardPartial => self.job.partial.discard(),
            // Git's own request can be resumed, so it takes over on a link that keeps cutting.
            Chore::DiscardUnresumable if self.fetcher.asks_for_cache && self.attempts.has_retried() => {
                return Err(Error::new("the link keeps cutting what the cache lacks"));
            }
            Chore::DiscardUnresumable => {
                console::warning("connection lost; the pack must start over: this fetch cannot be resumed");
                self.job.partial.discard();
            }
            Chore::StartOver(why) => {
                console::warning(format_args!("the pack must start over: {why}"));
                self.end_resumption();
                self.job.partial.discard();
                self.job.fetch = None;
            }
        }
        Ok(())
    }

    async fn request(&mut self, git: Untouched) -> Event {
        let Self { fetcher, job, attempts, .. } = self;
        let settings = &fetcher.remote.client.settings;
        let (retry, shows_progress) = (settings.retry, fetcher.remote.shows_progress);
        let is_for_cache = fetcher.asks_for_cache || (settings.cache.is_on && job.lists_refs);
        let hold = match &job.fetch {
            _ if !fetcher.may_resume() && !retry.is_on() && !is_for_cache => Hold::Nothing,
            _ if !fetcher.may_resume() => Hold::UntilPack,
            fetch => {
                // Git can be promised a number of objects only if we could then find just those after a cut.
                let streams = fetch.as_ref().filter(|fetch| fetch.is_predictable()).map(|fetch| fetch.hash);
                let checked = retry.resumes().then_some(fetcher.server().hash);
                let receiver = PackReceiver::new(&mut job.partial, shows_progress);
                Hold::Everything(Box::new(receiver.for_git(streams).checking(checked)))
            }
        };
        let mut given = Given::Nothing(git);
        let collector = Collector::passing_on(job.framing, hold, &mut given, self.git);
        let summary;
        (self.answer, summary) = fetcher.exchange(&job.request, attempts, collector).await;
        Event::Replied(summary, given)
    }

    /// Goes on from the wants that have had their replies, until one probe fails or all are done.
    async fn probe(&mut self, most_wants: Option<usize>) -> Result<Summary> {
        let (fetcher, fetch) = (self.fetcher, self.job.fetch.as_ref().ok_or_else(not_resuming)?);
        let (texts, done) = &mut self.probed;
        // Without them the probe only costs more.
        let beyond_edge = LocalObjects::new(fetch.hash).parents_of(&fetch.shallows).unwrap_or_default();
        loop {
            let wants = &fetch.wants[*done..];
            let wants = &wants[..wants.len().min(most_wants.unwrap_or(usize::MAX))];
            let (request, framing) =
                fetcher.own_request(&fetch.probe(wants, &beyond_edge, fetcher.listed.reader())?)?;
            let mut unwanted = PartialPack::new(None);
            let hold = Hold::Probe(Box::new(PackReceiver::new(&mut unwanted, false)));
            let (reply, summary) = fetcher
                .exchange(&request, &mut self.attempts, Collector::new(framing, hold).quiet(true))
                .await;
            if !summary.has_pack {
                return Ok(summary);
            }
            texts.push(reply.text);
            *done += wants.len();
            if *done == fetch.wants.len() {
                self.answer = Collected::of_text(framing, fetch.preamble_from_probes(texts)?);
                self.probed = Default::default();
                return Ok(summary);
            }
            self.attempts.note_progress();
        }
    }

    async fn follow_up(&mut self, may_send_original: bool) -> Result<Event> {
        let (fetcher, resumption) = (self.fetcher, resuming(&mut self.resumption)?);
        let (own_body, is_for_tags) = loop {
            match resumption.next_request() {
                Err(why) => return Ok(Event::Stuck(why)),
                Ok(None) => return Ok(Event::NothingMissing),
                Ok(Some(FollowUp::Tags(None))) => resumption.take_tags(&fetcher.server().peeled_tags()?),
                // That list is from the moment before the pack, and so has the tags that were counted.
                Ok(Some(FollowUp::Tags(_))) if fetcher.has_listed_tags => {
                    resumption.take_tag_listing(fetcher.listed.reader())?
                }
                Ok(Some(FollowUp::Tags(body))) => break (body, true),
                Ok(Some(FollowUp::Original(_))) if may_send_original => break (None, false),
                Ok(Some(FollowUp::Pack(body) | FollowUp::Original(body))) => {
                    break (Some(body), false);
                }
            }
        };
        let body = own_body.as_ref().unwrap_or(self.body);
        let (request, framing) = fetcher.own_request(body)?;
        let receiver = PackReceiver::new(resumption.partial(), fetcher.remote.shows_progress);
        let hold = Hold::Everything(Box::new(receiver.checking(Some(fetcher.server().hash))));
        let collector = Collector::new(framing, hold)
            .quiet(!self.job.fetch.as_ref().is_some_and(|fetch| fetch.shows_progress()));
        let (collected, reply) = fetcher.exchange(&request, &mut self.attempts, collector).await;

        let (text, was_cut) = (&collected.text, reply.fault.is_some());
        self.was_damaged = collected.pack.is_some_and(|pack| pack.is_damaged);
        let gain = match collected.pack {
            Some(pack) if resumption.take_pack(pack, text.reader(), was_cut)? => {
                self.outage = Outage::default();
                Gain::Progress
            }
            _ if is_for_tags && !was_cut => {
                resumption.take_tag_listing(text.reader()).map(|()| Gain::Tags)?
            }
            _ => Gain::Nothing,
        };
        Ok(Event::FollowedUp {
            reply,
            request_size: body.len(),
            gain,
            objects_kept: resumption.objects_kept(),
        })
    }

    /// Over what an earlier run has left if that has yet to be looked at, and otherwise over this run's partial pack.
    /// Unless the server `has_answered` git's request, no more negotiation will come.
    fn start_resumption(&mut self, has_answered: bool) -> Result<()> {
        let Job { fetch, earlier, partial, .. } = &mut self.job;
        let mut fetch = fetch.clone().ok_or_else(not_resuming)?;
        if !has_answered {
            Rc::<FetchRequest>::make_mut(&mut fetch).cut_negotiation_short()?;
        }
        let partial = earlier.take().unwrap_or_else(|| std::mem::replace(partial, PartialPack::new(None)));
        self.resumption = Some(Resumption::new(
            fetch,
            partial,
            self.fetcher.abilities(),
            self.fetcher.remote.shows_progress,
        ));
        Ok(())
    }

    fn end_resumption(&mut self) {
        if let Some(resumption) = self.resumption.take() {
            self.job.partial = resumption.into_partial();
        }
    }

    fn index_earlier_run(&mut self) -> Result<u64> {
        self.start_resumption(false)?;
        let resumption = resuming(&mut self.resumption)?;
        resumption.take_earlier_run()?;
        Ok(resumption.objects_kept())
    }

    fn index_cut_reply(&mut self) -> Result<u64> {
        self.start_resumption(true)?;
        let (resumption, pack) =
            (resuming(&mut self.resumption)?, self.answer.pack.ok_or_else(not_resuming)?);
        self.was_damaged = pack.is_damaged;
        resumption.take_first_reply(pack)?;
        resumption.begin(self.answer.text.reader(), self.fetcher.server().shallows()?, None)?;
        Ok(resumption.objects_kept())
    }

    fn begin_resume(&mut self, occasion: Occasion, most_wants: Option<usize>) -> Result<()> {
        match occasion {
            Occasion::EarlierRun => {
                let (objects, bytes) = self.note_kept()?;
                trace2::data("http/resume-earlier-objects", objects);
                let objects = grouped(objects);
                console::warning(format_args!(
                    "resuming from an earlier run, which kept {objects} objects in {bytes}"
                ));
            }
            Occasion::Overload => {
                trace2::data("http/resume-cause", "the server gave up on the whole pack");
                let what = if most_wants.is_some() {
                    "take a request for so many refs"
                } else {
                    "get the whole pack out"
                };
                console::warning(format_args!("the server does not {what}; fetching it in slices"));
                self.start_resumption(false)?;
            }
        }
        // A probe names each of its wants twice.
        let (shallows, most_ids) = (self.fetcher.server().shallows()?, most_wants.map(|wants| wants * 2));
        resuming(&mut self.resumption)?.begin(self.answer.text.reader(), shallows, most_ids)
    }

    /// The number of objects that the resume has, and their size in words.
    fn note_kept(&mut self) -> Result<(u64, String)> {
        let resumption = resuming(&mut self.resumption)?;
        self.bytes_spared = resumption.bytes_received();
        Ok((resumption.objects_kept(), size(self.bytes_spared)))
    }

    fn with_resume_hint(&mut self, fault: Fault) -> Fault {
        let large_object =
            self.resumption.as_ref().and_then(|resumption| resumption.planner.object_too_large());
        self.end_resumption();
        match large_object {
            _ if !self.job.partial.is_kept() => fault,
            Some(bytes) => fault.hint(hint_at_large_object(bytes)),
            None => fault.hint(resume_hint(shutdown::is_git_gone())),
        }
    }

    /// For a failure on our own side.
    fn amid_resume(&mut self, error: Error) -> Fault {
        self.with_resume_hint(error.past_hand_over().into())
    }
}

fn resuming(resumption: &mut Option<Resumption>) -> Result<&mut Resumption> {
    resumption.as_mut().ok_or_else(not_resuming)
}

fn not_resuming() -> Error {
    Error::new("internal error: this fetch is not being resumed")
}
