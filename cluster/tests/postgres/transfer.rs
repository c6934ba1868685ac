//! Copying an embedded database.

use mbcast_storage::{Database, Statement, StorageError};

use crate::rig::*;

const NOTES: &str = "CREATE TABLE notes (id BIGINT, text TEXT, data BYTEA); \
                     CREATE UNIQUE INDEX notes_by_id ON notes (id) WHERE id > 0";

#[tokio::test]
async fn a_copy_has_the_rows_indexes_and_versions_and_needs_an_empty_target() {
    let folder = tempfile::tempdir().unwrap();
    let source = Database::open(&folder.path().join("db")).await.unwrap();
    source.migrate("notes", &[NOTES]).await.unwrap();
    let note = |id: i64| {
        let text = (id % 2 == 0).then(|| format!("'\\\0\u{FFFF}0 {id}"));
        let insert = Statement::new("INSERT INTO notes VALUES ($1, $2, $3)");
        insert.bind(id).bind(text).bind(vec![id as u8; 2000])
    };
    source
        .write((0..600).chain([i64::MIN]).map(note))
        .await
        .unwrap();

    let target = Site::new().await.empty().await;
    assert_eq!(target.tables().await, Ok(Vec::new()));
    let mut rows = 0;
    source.copy_into(&target, || rows += 1).await.unwrap();
    assert_eq!(rows, 602);
    target.migrate("notes", &[NOTES]).await.unwrap();
    let all = || Statement::new("SELECT * FROM notes ORDER BY id");
    assert_eq!(
        target.query(all()).await.unwrap(),
        source.query(all()).await.unwrap()
    );
    assert_eq!(target.write([note(1)]).await, Err(StorageError::Conflict));
    assert_eq!(
        source.copy_into(&target, || ()).await,
        Err(StorageError::Conflict)
    );

    assert_eq!(target.tables().await, source.tables().await);
    let change = Statement::new("UPDATE notes SET text = '' WHERE id = 1");
    target.write([change]).await.unwrap();
    assert_ne!(target.tables().await, source.tables().await);
}
