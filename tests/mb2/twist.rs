//! Makes a sound BM-SC misbehave, by rewriting the Diameter messages that pass to and from it.

use std::io;
use std::net::SocketAddr;

use bytes::BytesMut;
use mbcast_diameter::{Group, Message, ResultCode, base};
use mbcast_mb2::control_plane::{
    ActionAnswer, ActionRequest, BearerRequest, BearerResponse, GCS_ACTION,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

/// Sees each message, whichever way it goes. One whose AVPs it empties is lost.
pub(crate) type Twist = fn(&mut Message);

/// Listens for connections to pass on to `bmsc`, until the runtime ends.
pub(crate) async fn in_front_of(bmsc: SocketAddr, twist: Twist) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let (from_near, to_near) = near.into_split();
            let (from_far, to_far) = TcpStream::connect(bmsc).await.unwrap().into_split();
            tokio::spawn(pass(from_near, to_far, twist));
            tokio::spawn(pass(from_far, to_near, twist));
        }
    });
    address
}

async fn pass(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, twist: Twist) -> io::Result<()> {
    let mut stream = BytesMut::new();
    while from.read_buf(&mut stream).await? > 0 {
        while let Some(len) = Message::frame_len(&stream, usize::MAX).unwrap()
            && len <= stream.len()
        {
            let (mut message, _) = Message::decode(stream.split_to(len).freeze()).unwrap();
            twist(&mut message);
            if message.avps.iter().next().is_some() {
                to.write_all(&message.encode().unwrap()).await?;
            }
        }
    }
    Ok(())
}

/// Edits the body of a GCS-Action-Request or of its answer.
fn edit<T: Group>(message: &mut Message, is_request: bool, change: impl FnOnce(&mut T)) {
    if (message.header.command, message.header.request) != (GCS_ACTION, is_request) {
        return;
    }
    let mut body = T::from_avps(&message.avps).unwrap();
    let old = body.to_avps();
    change(&mut body);
    let others = message
        .avps
        .iter()
        .filter(|avp| old.iter().all(|own| own.code() != avp.code()));
    message.avps = others.cloned().chain(body.to_avps()).collect();
}

pub(crate) fn request(message: &mut Message, change: impl FnOnce(&mut ActionRequest)) {
    edit(message, true, change);
}

pub(crate) fn answer(message: &mut Message, change: impl FnOnce(&mut ActionAnswer)) {
    edit(message, false, change);
}

pub(crate) fn bearer_requests(message: &mut Message, change: impl Fn(&mut BearerRequest)) {
    request(message, |request| {
        request.bearers.iter_mut().for_each(change)
    });
}

pub(crate) fn bearer_responses(message: &mut Message, change: impl Fn(&mut BearerResponse)) {
    answer(message, |answer| answer.bearers.iter_mut().for_each(change));
}

/// Gives the answers to `command` this result.
pub(crate) fn result(message: &mut Message, command: u32, result: ResultCode) {
    if message.header.command == command && !message.header.request {
        message.avps.remove(base::RESULT_CODE);
        message.avps.push(base::RESULT_CODE.avp(&result));
    }
}

/// Loses the requests or the answers of `command`.
pub(crate) fn lose(message: &mut Message, command: u32, is_request: bool) {
    if (message.header.command, message.header.request) == (command, is_request) {
        message.avps = Default::default();
    }
}
