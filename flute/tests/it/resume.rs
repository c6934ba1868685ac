//! Unfinished files outlive their receiver.

use std::fs;

use mbcast_flute::*;
use tempfile::TempDir;

use crate::support::*;

fn start(folder: TempDir) -> Terminal {
    let state = folder.path().join("state");
    Terminal::in_folder(folder, |config| {
        (config.state_dir, config.memory_bytes) = (Some(state), 60_000)
    })
}

fn state_files(terminal: &Terminal) -> usize {
    terminal
        .folder
        .path()
        .join("state")
        .read_dir()
        .unwrap()
        .count()
}

/// Some blocks of the file are whole, and the rest lack a third.
fn interrupted(data: &[u8]) -> Terminal {
    let mut all = packets(small_blocks(Code::Raptor), data);
    let rest = lose(all.split_off(1100), 0.33, 1);
    let mut terminal = start(TempDir::new().unwrap());
    terminal.hear(&[all, rest].concat());
    terminal
}

#[test]
fn a_restart_loses_nothing() {
    let data = content(200_001, 1);
    let Terminal {
        mut receiver,
        folder,
        ..
    } = interrupted(&data);
    let (progress, missing) = (
        receiver.progress(ID),
        receiver.missing(ID, usize::MAX).unwrap(),
    );
    drop(receiver);

    let mut terminal = start(folder);
    assert!(matches!(
        terminal.receiver.poll_event(),
        Some(ReceiverEvent::Announced { id: ID, .. })
    ));
    assert_eq!(terminal.receiver.progress(ID), progress);
    assert_eq!(terminal.receiver.missing(ID, usize::MAX).unwrap(), missing);
    terminal.repair(&data);
    assert!(terminal.has("file", &data));
    assert_eq!(
        (terminal.completed()[0].received(), state_files(&terminal)),
        (200_001, 0)
    );
}

#[test]
fn a_killed_receiver_loses_only_what_was_in_memory() {
    let data = content(200_001, 2);
    let Terminal {
        receiver, folder, ..
    } = interrupted(&data);
    let before = receiver.progress(ID).unwrap().received();
    std::mem::forget(receiver);

    let mut terminal = start(folder);
    let after = terminal.receiver.progress(ID).unwrap().received();
    assert!((before - 60_000..before).contains(&after));
    terminal.hear(&packets(small_blocks(Code::Raptor), &data));
    assert!(terminal.has("file", &data));
}

#[test]
fn damaged_state_never_becomes_a_file() {
    let data = content(200_001, 3);
    for name in ["1-1.fdt", "1-1.symbols", "1-1.content"] {
        let Terminal {
            receiver, folder, ..
        } = interrupted(&data);
        drop(receiver);
        let path = folder.path().join("state").join(name);
        fs::write(&path, content(path.metadata().unwrap().len() as usize, 4)).unwrap();

        let mut terminal = start(folder);
        let all = packets(small_blocks(Code::Raptor), &data);
        terminal.hear(&all);
        assert!(terminal.is_empty() || terminal.has("file", &data), "{name}");
        terminal.hear(&all);
        assert!(terminal.has("file", &data), "{name}");
    }
}

#[test]
fn no_file_is_put_in_the_state_folder_however_that_is_spelled() {
    for spelling in ["out/state", "out/../out/state"] {
        let folder = TempDir::new().unwrap();
        let state = folder.path().join(spelling);
        let mut terminal = Terminal::in_folder(folder, |config| config.state_dir = Some(state));
        let objects = ["state/1-9.fdt", "other/1-9.fdt"].map(|name| object(name, b"x"));
        terminal.hear(&drain(&mut sender(config(Code::NoCode), objects)));
        assert!(!terminal.path("state/1-9.fdt").exists(), "{spelling}");
        assert!(matches!(terminal.failures()[..], [ReceiveError::Io(_)]));
        assert!(terminal.has("other/1-9.fdt", b"x"));
    }
}
