//! Who has been refused by a host, and the line in which their requests wait.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::pacer::Pacer;
use crate::persist::wire::{Caller, Forecast};

/// A cool-down may be lifted, or lengthened, while the first in line waits.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Throttles(RefCell<HashMap<Caller, Rc<Throttle>>>);

struct Throttle {
    pacer: Cell<Pacer>,
    /// The first in line has it, and the others get it in their order.
    front: Mutex<()>,
}

/// One request's place in line. Dropping it frees that.
pub struct Turn {
    throttle: Rc<Throttle>,
    is_paced: bool,
    pub forecast: Forecast,
    /// The end of the cool-down, as last forecast.
    until: Cell<SystemTime>,
}

impl Throttle {
    fn change(&self, change: impl FnOnce(&mut Pacer)) {
        let mut pacer = self.pacer.get();
        change(&mut pacer);
        self.pacer.set(pacer);
    }

    /// Zero means that the request goes now, and has been counted.
    fn try_turn(&self, ahead: u32, is_paced: bool) -> Duration {
        let (pacer, now) = (self.pacer.get(), SystemTime::now());
        let wait = if is_paced { pacer.wait(ahead, now) } else { pacer.cool_down(now) };
        if wait.is_zero() {
            self.change(|pacer| pacer.note_turn(now));
        }
        wait
    }
}

impl Throttles {
    fn of(&self, caller: &Caller) -> Option<Rc<Throttle>> {
        let (mut all, now) = (self.0.borrow_mut(), SystemTime::now());
        all.retain(|_, throttle| Rc::strong_count(throttle) > 1 || !throttle.pacer.get().is_over(now));
        all.get(caller).cloned()
    }

    /// Starts a pacer if there is none.
    pub fn note_refusal(&self, caller: Caller, note: impl FnOnce(&mut Pacer, SystemTime)) {
        let now = SystemTime::now();
        let new = || Rc::new(Throttle { pacer: Pacer::new(now).into(), front: Mutex::new(()) });
        let throttle = self.of(&caller).unwrap_or_else(new);
        throttle.change(|pacer| note(pacer, now));
        self.0.borrow_mut().insert(caller, throttle);
    }

    pub fn note_success(&self, caller: &Caller, sent_at: SystemTime) {
        self.of(caller).inspect(|throttle| throttle.change(|pacer| pacer.note_success(sent_at)));
    }

    /// `None` if the request may go at once. Unless it `is_paced`, it waits only for a cool-down.
    pub fn take_turn(&self, caller: &Caller, is_paced: bool) -> Option<Turn> {
        let throttle = self.of(caller)?;
        // Each that waits has a reference, as do the map and we.
        let wait = throttle.try_turn(Rc::strong_count(&throttle) as u32 - 2, is_paced);
        let now = SystemTime::now();
        let forecast = Forecast { cool_down: throttle.pacer.get().cool_down(now), wait };
        let until = Cell::new(now + forecast.cool_down);
        (!wait.is_zero()).then_some(Turn { throttle, is_paced, forecast, until })
    }
}

impl Turn {
    /// Returns when a cool-down has begun or grown, which the command may be unable to wait for.
    pub async fn is_put_off(&self) -> Forecast {
        loop {
            sleep(LOOK_AGAIN_AFTER).await;
            let now = SystemTime::now();
            let cool_down = self.throttle.pacer.get().cool_down(now);
            if !cool_down.is_zero() && now + cool_down > self.until.replace(now + cool_down) {
                return Forecast { cool_down, wait: cool_down };
            }
        }
    }

    pub async fn comes(&self) {
        let _front = if self.is_paced { Some(self.throttle.front.lock().await) } else { None };
        while let wait = self.throttle.try_turn(0, self.is_paced)
            && !wait.is_zero()
        {
            sleep(wait.min(LOOK_AGAIN_AFTER)).await;
        }
    }
}
