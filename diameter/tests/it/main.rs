//! The base protocol through its public interface.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

mod codec;
mod endpoint;
mod peer;

use mbcast_diameter::{Application, Avps, Identity, Message, Node, Timers};

const APPLICATION: Application = Application::new(10415, 16_777_335);
const COMMAND: u32 = 8_388_662;

fn node(host: &str, timers: Timers) -> Node {
    Node::new(Identity::new(host, "example"), APPLICATION, timers)
}

fn request(node: &Node) -> Message {
    node.request(COMMAND, &node.new_session(), "example", None, Avps::new())
}
