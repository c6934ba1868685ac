//! The handle of one Rx session.

use tokio::sync::watch;

use crate::Resources;

/// How a reservation stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReservationState {
    /// The PCRF has yet to answer the latest wish.
    Pending,
    /// The PCRF has accepted it.
    Granted,
    /// A modification did not go through, and the earlier grant stands.
    Unchanged(Shortfall),
    /// Nothing is reserved: the traffic flows as any other does.
    DefaultPriority(Shortfall),
}

/// Why a reservation is not as it was asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Shortfall {
    /// No connection, or no answer. It is asked for again.
    #[error("the PCRF cannot be reached")]
    Unreachable,
    /// It is asked for again if the refusal was a passing one, or when it is modified.
    #[error("the PCRF refused: {0}")]
    Refused(String),
    /// The device's bearer is out of reach for now (TS 29.214 4.4.6.2).
    #[error("the bearer is lost")]
    BearerLost,
    /// The network released the bearer or could not set it up. It is asked for again.
    #[error("the network did not keep the resources")]
    Released,
    /// The PCRF ended the session, with this Abort-Cause (TS 29.214 4.4.6.1). It is asked for again.
    #[error("the PCRF ended the session with cause {0}")]
    Aborted(u32),
    /// There are too many reservations, or the client has shut down.
    #[error("no more reservations are taken")]
    NotTaken,
}

impl Shortfall {
    pub(crate) const fn label(&self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::Refused(_) => "refused",
            Self::BearerLost => "bearer_lost",
            Self::Released => "released",
            Self::Aborted(_) => "aborted",
            Self::NotTaken => "not_taken",
        }
    }
}

/// A value, and the number of the wish that it is or that it answers.
pub(crate) type Numbered<T> = (u64, T);

/// Resources that are wanted for as long as this is kept. Dropping it releases them.
#[derive(Debug)]
pub struct Reservation {
    pub(crate) wish: watch::Sender<Numbered<Resources>>,
    pub(crate) outcome: watch::Receiver<Numbered<ReservationState>>,
}

impl Reservation {
    /// Asks for `resources` in place of what was asked before.
    pub fn modify(&self, resources: Resources) {
        self.wish.send_if_modified(|(number, wanted)| {
            let differs = *wanted != resources;
            (*number, *wanted) = (*number + u64::from(differs), resources);
            differs
        });
    }

    /// How it stands now.
    pub fn state(&self) -> ReservationState {
        let wish = self.wish.borrow().0;
        match &*self.outcome.borrow() {
            (answered, state) if *answered >= wish => state.clone(),
            _ => ReservationState::Pending,
        }
    }

    /// Waits for the outcome of the latest wish, which the Diameter timers bound.
    pub async fn settled(&mut self) -> ReservationState {
        self.wait_for(|state| *state != ReservationState::Pending)
            .await
    }

    /// Waits until the state meets `condition`, or can change no more. Safe to cancel.
    pub async fn wait_for(
        &mut self,
        condition: impl Fn(&ReservationState) -> bool,
    ) -> ReservationState {
        loop {
            let state = self.state();
            if condition(&state) || self.outcome.changed().await.is_err() {
                return state;
            }
        }
    }
}
