//! All that the keeper holds, and how it shares out its descriptors.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::idle::IdlePools;
use super::loans::Borrower;
use super::notes::Notes;
use super::outages::Outages;
use super::throttles::Throttles;
use crate::persist::wire::BorrowerId;

const MOST_IDLE: usize = 16;
/// For the event loop, the files that are read, and questions that are answered at once.
const OWN_DESCRIPTORS: usize = 12;
/// Through a tunnel it has a private listener and both ends of that, too.
const DESCRIPTORS_PER_CONNECTION: usize = 4;
/// Also two to the command, and two for a lookup or a second address.
const DESCRIPTORS_PER_PLACE: usize = DESCRIPTORS_PER_CONNECTION + 4;

pub struct Keeper {
    pub idle: RefCell<IdlePools>,
    pub borrowers: RefCell<HashMap<BorrowerId, Rc<Borrower>>>,
    pub last_id: Cell<BorrowerId>,
    /// A command takes one, and one more for each exchange that runs beside its first.
    pub places: Semaphore,
    pub notes: RefCell<Notes>,
    pub throttles: Throttles,
    pub outages: RefCell<Outages>,
    /// When to end, unless there is work then. The first command says how long to stay.
    pub ends_at: Cell<Option<Instant>>,
}

impl Keeper {
    /// For a process that may have so many `descriptors`. Idle connections get a quarter of them at most.
    pub fn new(descriptors: usize) -> Self {
        let most_idle = MOST_IDLE.min(descriptors / 4 / DESCRIPTORS_PER_CONNECTION);
        let for_work = descriptors.saturating_sub(OWN_DESCRIPTORS + most_idle * DESCRIPTORS_PER_CONNECTION);
        Self {
            idle: RefCell::new(IdlePools::new(most_idle)),
            borrowers: RefCell::default(),
            last_id: Cell::default(),
            places: Semaphore::new(for_work / DESCRIPTORS_PER_PLACE),
            notes: RefCell::default(),
            throttles: Throttles::default(),
            outages: RefCell::default(),
            ends_at: Cell::default(),
        }
    }

    /// Of its connections, lent or idle: as `host:port`, sorted, and each once.
    pub fn origins(&self) -> Vec<String> {
        let (idle, borrowers) = (self.idle.borrow(), self.borrowers.borrow());
        let all = idle.origins().chain(borrowers.values().flat_map(|borrower| borrower.origins()));
        all.map(|origin| origin.endpoint.to_string()).collect::<BTreeSet<_>>().into_iter().collect()
    }
}
