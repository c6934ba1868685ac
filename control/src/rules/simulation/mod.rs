//! The rules and their storage under a seeded, hostile world, in virtual time.
//!
//! The world keeps its own account of who was entitled to each message and of what each reported,
//! and the server's behaviour is held against that.

mod backlog;
mod server;
mod world;

use world::{Weather, World};

async fn run(seeds: std::ops::Range<u64>, weather: Weather) -> Vec<World> {
    let mut worlds = Vec::new();
    for seed in seeds {
        let mut world = World::new(seed, weather).await;
        world.live(300).await;
        world.calm_down().await;
        world.check().await;
        worlds.push(world);
    }
    worlds
}

#[tokio::test]
async fn on_a_sound_network_no_copy_is_sent_twice() {
    for world in run(
        0..2,
        Weather {
            loss: 0.0,
            duplication: 0.0,
            crashes: false,
        },
    )
    .await
    {
        assert_eq!(world.repeated_copies, 0);
    }
}

#[tokio::test]
async fn loss_duplication_and_reordering_change_nothing_that_users_see() {
    for world in run(
        10..14,
        Weather {
            loss: 0.25,
            duplication: 0.15,
            crashes: false,
        },
    )
    .await
    {
        assert!(
            world.repeated_copies > 0,
            "the network was too kind to test anything"
        );
    }
}

#[tokio::test]
async fn nor_do_crashes() {
    for world in run(
        20..24,
        Weather {
            loss: 0.15,
            duplication: 0.1,
            crashes: true,
        },
    )
    .await
    {
        assert!(world.crashes > 0 && world.repeated_copies > 0);
    }
}
