//! The pools that one command has. No other command's request goes on them until this one has gone.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::idle::IdlePools;
use super::kept_pool::KeptPool;
use crate::base::error::Result;
use crate::base::url::Origin;
use crate::persist::wire::RelayedRequest;

/// One command, with its loans by their keys.
#[derive(Default)]
pub struct Borrower {
    loans: RefCell<HashMap<String, Rc<Loan>>>,
    /// How many of its exchanges are under way.
    pub exchanges: Cell<usize>,
}

/// It lives on until its last exchange ends, even if the command has been given another.
pub struct Loan {
    pub pool: KeptPool,
    /// The command's count when it got this one.
    distrust: u32,
    /// False while its connection is one that has answered only earlier commands.
    pub is_proved: Cell<bool>,
    /// Whether its latest request and the reply both went whole. If not, the connection may be clogged.
    pub is_clean: Cell<bool>,
}

impl Borrower {
    /// The loan for `request`. An idle connection goes only to a first request that is safe, which must prove it
    /// before any other may follow.
    pub fn loan_for(&self, request: &RelayedRequest, idle: &mut IdlePools) -> Result<Rc<Loan>> {
        let mut loans = self.loans.borrow_mut();
        let kept = match loans.get(&request.key) {
            Some(loan) if loan.is_proved.get() && loan.distrust == request.distrust => {
                return Ok(loan.clone());
            }
            None if request.is_safe && request.distrust == 0 => idle.take(&request.key),
            _ => None,
        };
        let loan = Rc::new(Loan {
            is_proved: Cell::new(kept.is_none()),
            pool: kept.map_or_else(|| KeptPool::new(&request.key, &request.spec), Ok)?,
            distrust: request.distrust,
            is_clean: Cell::new(false),
        });
        loans.insert(request.key.clone(), loan.clone());
        Ok(loan)
    }

    /// Ends its loans, and gives back the pools that are fit for another command.
    pub fn give_back(&self) -> impl Iterator<Item = KeptPool> + use<> {
        let unused = self.loans.take().into_values().filter_map(Rc::into_inner);
        unused.filter(|loan| loan.is_clean.get()).map(|loan| loan.pool)
    }

    pub fn origins(&self) -> Vec<Origin> {
        self.loans.borrow().values().filter_map(|loan| loan.pool.origin_to_show()).collect()
    }
}
