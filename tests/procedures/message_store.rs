use mbcast_client::signalling::{DataPayload, FileMetadata, StoreControl};
use mbcast_client::{MessageStore, Search, StoredMessage};

use crate::system::{System, crew, id, to};
use crate::traffic::text;

async fn words(store: &MessageStore, message: &StoredMessage) -> String {
    let content: DataPayload = store
        .content(message)
        .await
        .unwrap()
        .get()
        .unwrap()
        .unwrap();
    content.payloads[0].as_text().unwrap().to_owned()
}

#[tokio::test]
async fn an_absent_member_of_a_lossless_group_synchronises_later() {
    let system = System::start(|config| config.groups[0].lossless = true).await;
    let [chief] = system.members(["chief"]).await;
    let first = chief.send_sds(&crew(), &text("first")).await.unwrap();
    assert!(first.warning.unwrap().starts_with("232"));
    chief.send_sds(&crew(), &text("second")).await.unwrap();

    let [ann, bob] = system.members(["ann", "bob"]).await;
    let store = ann.message_store().await.unwrap();
    let all = store.changes(None).await.unwrap();
    let [older, newer] = &all.messages[..] else {
        panic!("{all:?}")
    };
    assert_eq!(
        [words(&store, older).await, words(&store, newer).await],
        ["first", "second"]
    );
    assert_eq!(
        store.get(&older.id).await.unwrap().attributes["From"],
        id("chief")
    );

    let mut search = Search::default();
    search.conversation = Some(first.ids.conversation);
    assert_eq!(
        store.search(&search, None).await.unwrap().0,
        std::slice::from_ref(older)
    );
    store.set_flag(&older.id, "\\Seen", true).await.unwrap();
    (search.conversation, search.flag) = (None, Some(("\\Seen".into(), false)));
    assert_eq!(
        store.search(&search, None).await.unwrap().0,
        std::slice::from_ref(newer)
    );

    store.delete(&newer.id).await.unwrap();
    let since = store.changes(Some(&all.cursor)).await.unwrap();
    assert_eq!(
        (&since.messages[0].flags[0][..], &since.deleted[0]),
        ("\\Seen", &newer.id)
    );
    assert_eq!(
        bob.message_store()
            .await
            .unwrap()
            .changes(None)
            .await
            .unwrap()
            .messages
            .len(),
        2
    );
}

#[tokio::test]
async fn a_user_chooses_what_is_kept() {
    let system = System::start(|_| ()).await;
    let [chief, ann, bob] = system.members(["chief", "ann", "bob"]).await;
    let mut lists = StoreControl::default();
    lists.enable_users = vec![id("chief")];
    ann.store_specific(&lists).await.unwrap();
    chief.send_sds(&to("ann"), &text("kept")).await.unwrap();
    bob.send_sds(&to("ann"), &text("not kept")).await.unwrap();
    ann.store_all(None, Some(true)).await.unwrap();
    bob.send_sds(&crew(), &text("kept too")).await.unwrap();

    let store = ann.message_store().await.unwrap();
    let [first, second] = &store.changes(None).await.unwrap().messages[..] else {
        panic!()
    };
    assert_eq!(
        [words(&store, first).await, words(&store, second).await],
        ["kept", "kept too"]
    );
}

#[tokio::test]
async fn a_deposited_file_is_sent_on_without_another_upload() {
    let system = System::start(|_| ()).await;
    let [chief, _ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    let mut file = system.file(5000);
    (file.deposit, file.mandatory) = (true, true);
    chief.send_file(&to("ann"), &file).await.unwrap();

    let stored = chief
        .message_store()
        .await
        .unwrap()
        .changes(None)
        .await
        .unwrap()
        .messages
        .remove(0);
    let copy = chief
        .upload_stored(
            &to("bob"),
            stored.parts.last().unwrap(),
            FileMetadata::default(),
        )
        .await
        .unwrap();
    chief.offer_file(&to("bob"), &copy, &file).await.unwrap();
    bob.receives(&file).await;
}
