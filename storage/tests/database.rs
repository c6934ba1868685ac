//! Writes, reads, migrations and the data folder. `tests/interop/run postgres` runs them again.
#![allow(clippy::unwrap_used)]

use mbcast_storage::*;

const V1: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, name TEXT, data BYTEA); \
                  CREATE INDEX t_name ON t (name)";
const V2: &str = "ALTER TABLE t ADD COLUMN extra BIGINT";

async fn open() -> (tempfile::TempDir, Database) {
    let dir = tempfile::tempdir().unwrap();
    let db = Database::for_test(&dir.path().join("db")).await.unwrap();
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
async fn no_text_is_taken_for_sql_or_altered() {
    let (_dir, db) = open().await;
    let texts = [
        "",
        "\\",
        "\\'); --",
        "''",
        "$1",
        "a\0b",
        "\u{FFFF}0",
        "\\x41",
        "é\n語",
    ];
    for (id, text) in (i64::MIN..).zip(texts) {
        let put = Statement::new("INSERT INTO t VALUES ($1, $2, $3)");
        db.write([put.bind(id).bind(text).bind(text.as_bytes())])
            .await
            .unwrap();
        let find = Statement::new("SELECT id, name, data FROM t WHERE name = $1");
        let rows = db.query(find.bind(text)).await.unwrap();
        assert_eq!((rows.len(), rows[0].get(0)), (1, Ok(id)));
        assert_eq!(
            (rows[0].get(1), rows[0].get(2)),
            (Ok(text.to_owned()), Ok(Vec::from(text)))
        );
    }
}

#[tokio::test]
async fn many_failed_writes_leave_the_others_in_order() {
    let (_dir, db) = open().await;
    let commits: Vec<_> = (0..90).map(|n| db.write([insert(n / 3)])).collect();
    let broken = db.write([Statement::new("DELETE FROM absent WHERE id = $1").bind(1)]);
    let last = db.write([Statement::publish("topic", vec![1]), insert(30)]);
    for (n, commit) in commits.into_iter().enumerate() {
        assert_eq!(
            commit.await.err(),
            (n % 3 > 0).then_some(StorageError::Conflict)
        );
    }
    assert!(matches!(broken.await, Err(StorageError::Other(_))));
    assert_eq!(last.await, Ok(vec![0, 1]));
    assert_eq!(ids(&db).await, Vec::from_iter(0..=30));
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

    let db = Database::for_test(&dir.path().join("db")).await.unwrap();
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
