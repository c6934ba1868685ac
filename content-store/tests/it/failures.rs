//! Uploads that fail give a clear error and publish nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use mbcast_access::Verifier;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::fixture::*;

#[tokio::test]
async fn a_cut_off_upload_publishes_nothing() {
    let fixture = Fixture::start().await;
    for framing in [
        "Content-Length: 3000000\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n300000\r\n",
    ] {
        let mut socket = tokio::net::TcpStream::connect(fixture.store.local_addr())
            .await
            .unwrap();
        let head = format!(
            "POST /files HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ALICE}\r\n{framing}"
        );
        socket
            .write_all(&[head.as_bytes(), &content(2_000_000)].concat())
            .await
            .unwrap();
        until(|| fixture.files_on_disk() == 1).await;
        assert_eq!(fixture.store.status().files, 0);
        socket.shutdown().await.unwrap();
        let mut answer = String::new();
        soon(socket.read_to_string(&mut answer)).await.unwrap();
        assert!(
            answer.starts_with("HTTP/1.1 400") && answer.contains("cut off"),
            "{answer}"
        );
        fixture.assert_empty().await;
    }
    let whole = multipart(&[("Content-Type: image/png", &content(1000))]);
    fixture
        .post(ALICE, &[MIXED], whole[..900].to_vec())
        .await
        .assert_refused(400, "closing delimiter");
    fixture.assert_empty().await;
    assert_eq!(fixture.faults("cut_off"), 3);
}

#[tokio::test]
async fn a_wrong_hash_publishes_nothing() {
    let fixture = Fixture::start().await;
    for of_abc in [
        ("content-md5", "kAFQmDzST7DWlj99KOF/cg=="),
        (
            "repr-digest",
            "sha-256=:ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=:",
        ),
    ] {
        fixture
            .post(ALICE, &[of_abc], "abd")
            .await
            .assert_refused(400, "hash");
    }
    fixture
        .post(ALICE, &[("content-md5", "abc")], "abc")
        .await
        .assert_refused(400, "base64");
    fixture.assert_empty().await;
    assert_eq!(fixture.faults("wrong_hash"), 2);
}

#[tokio::test]
async fn a_full_disk_publishes_nothing_and_service_resumes() {
    let disk = Arc::new(Disk::default());
    let fixture = Fixture::build(
        Verifier::lab(),
        |_| (),
        |builder| builder.object_store(disk.clone()),
    )
    .await;
    let earlier = fixture.add(&content(10)).await;

    disk.full.store(true, Ordering::Relaxed);
    for size in [10, 11 << 20] {
        fixture
            .post(ALICE, &[], content(size))
            .await
            .assert_refused(507, "disk is full");
    }
    assert_eq!(
        (fixture.store.status().files, disk.list(None).count().await),
        (1, 1)
    );
    assert_eq!(fixture.get(ALICE, &earlier.url).await.body, content(10));

    disk.full.store(false, Ordering::Relaxed);
    assert_eq!(fixture.post(ALICE, &[], content(10)).await.status, 201);
}

/// An object store whose writes fail with `ENOSPC` while it is full.
#[derive(Debug, Default)]
struct Disk {
    objects: InMemory,
    full: AtomicBool,
}

#[derive(Debug)]
struct NoSpace;

fn no_space() -> object_store::Error {
    object_store::Error::Generic {
        store: "disk",
        source: Box::new(io::Error::from_raw_os_error(28)),
    }
}

#[async_trait::async_trait]
impl MultipartUpload for NoSpace {
    fn put_part(&mut self, _: PutPayload) -> UploadPart {
        std::future::ready(Err(no_space())).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        panic!("completed after a failed write")
    }

    async fn abort(&mut self) -> Result<()> {
        Ok(())
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("disk")
    }
}

#[async_trait::async_trait]
impl ObjectStore for Disk {
    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        if self.full.load(Ordering::Relaxed) {
            return Ok(Box::new(NoSpace));
        }
        self.objects.put_multipart_opts(path, options).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.objects.put_opts(path, payload, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.objects.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.objects.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.objects.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.objects.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.objects.copy_opts(from, to, options).await
    }
}
