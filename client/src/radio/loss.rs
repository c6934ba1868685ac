use std::hash::{DefaultHasher, Hash, Hasher};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// Which broadcast packets a client drops, to stand in for a radio link. By default none.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Loss {
    /// The chance of losing a packet after one that was received.
    after_received: f64,
    /// The chance of losing a packet after one that was lost.
    after_lost: f64,
    seed: Option<u64>,
}

impl Loss {
    /// Drops `percent` of the packets, each by its own chance.
    pub fn random(percent: f64) -> Self {
        Self {
            after_received: percent / 100.0,
            after_lost: percent / 100.0,
            seed: None,
        }
    }

    /// Drops `percent` of the packets in runs of `mean_packets` on average (the Gilbert model).
    /// Runs are longer where that is needed to reach the percentage.
    pub fn bursts(percent: f64, mean_packets: f64) -> Self {
        if percent >= 100.0 {
            return Self::random(percent);
        }
        let odds = percent / (100.0 - percent);
        let run = mean_packets.max(1.0).max(odds);
        Self {
            after_received: odds / run,
            after_lost: 1.0 - 1.0 / run,
            seed: None,
        }
    }

    /// Makes the losses the same in each run. They still differ between users.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// The losses of one flow, which `salt` tells from others.
    pub(super) fn channel(self, salt: impl Hash) -> Channel {
        let mut hasher = DefaultHasher::new();
        (self.seed.unwrap_or_else(rand::random), salt).hash(&mut hasher);
        Channel {
            loss: self,
            lost: false,
            random: SmallRng::seed_from_u64(hasher.finish()),
        }
    }
}

pub(super) struct Channel {
    loss: Loss,
    lost: bool,
    random: SmallRng,
}

impl Channel {
    pub(super) fn loses_next(&mut self) -> bool {
        let chance = if self.lost {
            self.loss.after_lost
        } else {
            self.loss.after_received
        };
        self.lost = chance > 0.0 && self.random.random::<f64>() < chance;
        self.lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn losses(loss: Loss, user: &str) -> Vec<bool> {
        let mut channel = loss.seed(1).channel(user);
        (0..200_000).map(|_| channel.loses_next()).collect()
    }

    #[test]
    fn the_share_and_the_length_of_runs_are_as_asked() {
        for (loss, percent, run) in [
            (Loss::random(50.0), 50.0, 2.0),
            (Loss::bursts(10.0, 8.0), 10.0, 8.0),
            (Loss::bursts(80.0, 2.0), 80.0, 4.0),
        ] {
            let losses = losses(loss, "a");
            let lost = losses.iter().filter(|lost| **lost).count() as f64;
            let runs = losses.chunk_by(|a, b| a == b).filter(|run| run[0]).count() as f64;
            assert!((lost / 2000.0 - percent).abs() < 1.0, "{loss:?}: {lost}");
            assert!((lost / runs / run - 1.0).abs() < 0.1, "{loss:?}: {runs}");
        }
        assert!(!losses(Loss::default(), "a").contains(&true));
        assert!(!losses(Loss::bursts(100.0, 5.0), "a").contains(&false));
    }

    #[test]
    fn a_seed_repeats_for_one_user_only() {
        let loss = Loss::random(10.0);
        assert!(losses(loss, "a") == losses(loss, "a") && losses(loss, "a") != losses(loss, "b"));
    }
}
