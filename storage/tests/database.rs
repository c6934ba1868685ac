//! Writes, reads, migrations and the data folder.
#![allow(clippy::unwrap_used)]

use mbcast_storage::*;

const V1: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, name TEXT, data BYTEA); \
                  CREATE INDEX t_name ON t (name)";
const V2: &str = "ALTER TABLE t ADD COLUMN extra BIGINT";

async fn open() -> (tempfile::TempDir, Database) {
    let dir = tempfile::tempdir().unwrap();
    let db = Database::open(&dir.path().join("db")).await.unwrap();
    db.migrate("t", &[V1]).await.unwrap();
    (dir, db)
}

fn insert(id: i64) -> Statement {
    Statement::new("INSERT INTO t (id) VALUES ($1)").bind(id)
}

async fn ids(db: &Database) -> Vec<i64> {
    let rows = db
        .query(Statement::new("SELECT id FROM t ORDER BY id"))
        .await;
    rows.unwrap()
        .iter()
        .map(|row| row.get(0).unwrap())
        .collect()
}

#[tokio::test]
async fn values_come_back_unchanged() {
    let (_dir, db) = open().await;
    let put = || Statement::new("INSERT INTO t VALUES ($1, $2, $3)");
    let full = put()
        .bind(u64::MAX)
        .bind("'; DROP TABLE t; --")
        .bind(&b"12"[..]);
    let sparse = put().bind(7).bind(None::<&str>).bind(&b""[..]);
    assert_eq!(db.write([full, sparse]).await.unwrap(), [1, 1]);
    let rows = db
        .query(Statement::new("SELECT * FROM t ORDER BY id"))
        .await
        .unwrap();
    assert_eq!(rows[0].get(0), Ok(u64::MAX));
    assert_eq!(rows[0].get::<String>(1).unwrap(), "'; DROP TABLE t; --");
    assert_eq!(rows[0].get(2), Ok(b"12".to_vec()));
    assert_eq!(rows[1].get(1), Ok(None::<String>));
    assert_eq!(rows[1].get(2), Ok(Vec::new()));
    assert!(rows[1].get::<String>(1).is_err());
}

#[tokio::test]
async fn a_failed_write_is_undone_whole_and_spares_its_group() {
    let (_dir, db) = open().await;
    let absent = Statement::new("DELETE FROM t WHERE id = 99").must_change();
    let first = db.write([insert(1)]);
    let duplicate = db.write([insert(2), insert(1)]);
    let unmet = db.write([insert(3), absent]);
    let last = db.write([insert(4)]);
    assert_eq!(last.await, Ok(vec![1]));
    assert_eq!(first.await, Ok(vec![1]));
    assert_eq!(duplicate.await, Err(StorageError::Conflict));
    assert_eq!(unmet.await, Err(StorageError::Conflict));
    assert_eq!(ids(&db).await, [1, 4]);
}

#[tokio::test]
async fn migrations_run_once_and_a_newer_schema_is_refused() {
    let (dir, db) = open().await;
    drop(db.write([insert(1)]));
    db.close().await;
    assert_eq!(db.write([insert(2)]).await, Err(StorageError::Unavailable));

    let db = Database::open(&dir.path().join("db")).await.unwrap();
    db.migrate("t", &[V1, V2]).await.unwrap();
    db.migrate("t", &[V1, V2]).await.unwrap();
    assert_eq!(ids(&db).await, [1]);
    let refusal = db.migrate("t", &[V1]).await.unwrap_err();
    assert!(matches!(
        refusal,
        StorageError::TooNew {
            found: 2,
            known: 1,
            ..
        }
    ));
}

#[test]
fn a_folder_has_one_user_and_a_known_format() {
    let dir = tempfile::tempdir().unwrap();
    let folder = DataFolder::open(dir.path()).unwrap();
    assert!(matches!(
        DataFolder::open(dir.path()),
        Err(StorageError::InUse(_))
    ));
    drop(folder);
    drop(DataFolder::open(dir.path()).unwrap());
    std::fs::write(dir.path().join("format"), "2\n").unwrap();
    let refusal = DataFolder::open(dir.path()).unwrap_err().to_string();
    assert!(refusal.contains("format version 2"), "{refusal}");
}
