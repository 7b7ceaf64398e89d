//! Sequential writes to `object`, beside curl's multi-part upload to the same S3 server.

use super::table::{quantiles, verdict};
use anyhow::{Context, Result, ensure};
use leap_initiator::Disk;
use leap_tests::moto::{self, Moto};
use leap_tests::needs::MOTO;
use leap_tests::{Node, wait_until};
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Instant;

pub const NAME: &str = "object";
const GOAL: f64 = 0.8;
/// Each turn moves this many parts of this size, which is that of Leap's objects.
const PARTS: u64 = 32;
const PART: u64 = 8 << 20;
/// As many as Leap uploads at once.
const STREAMS: &str = "8";

/// Who both contenders sign as.
struct Account {
    id: String,
    secret: String,
    region: String,
}

/// `url` is the server's, with the bucket as its path. With none, moto is started.
pub fn measure(url: Option<&str>, start: impl Fn(&str) -> Node, rounds: u32) -> Result<()> {
    let variable = |name| std::env::var(name).with_context(|| format!("set {name}"));
    let region = variable("AWS_REGION").ok().filter(|_| url.is_some());
    let region = region.unwrap_or("us-east-1".into());
    if let Some(url) = url {
        let (id, secret) = (variable("AWS_ACCESS_KEY_ID")?, variable("AWS_SECRET_ACCESS_KEY")?);
        compare(url.trim_end_matches('/'), &Account { id, secret, region }, start, rounds)
    } else if MOTO.is_met() {
        let server = Moto::start();
        server.python("s3.create_bucket(Bucket='bench')");
        let account = Account { id: moto::KEY_ID.into(), secret: moto::SECRET.into(), region };
        compare(&format!("http://127.0.0.1:{}/bench", server.port), &account, start, rounds)
    } else {
        println!("{NAME} is skipped: run `cargo xtask install`, or name a server with --bucket");
        Ok(())
    }
}

fn compare(url: &str, account: &Account, start: impl Fn(&str) -> Node, rounds: u32) -> Result<()> {
    let (endpoint, bucket) = url.rsplit_once('/').context("the URL names no bucket")?;
    let (Account { id, secret, region }, mut file) = (account, tempfile::NamedTempFile::new()?);
    writeln!(file, "AWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}\nAWS_REGION={region}")?;
    let (prefix, credentials) = (format!("leap-bench-{}", std::process::id()), file.path());
    let mut node = start(&format!(
        "drive.d = {{ on = 's', attach = ['vfio-user:d.sock'] }}
         [store.s]
         type = 'object'
         url = 's3://{bucket}/{prefix}'
         endpoint = '{endpoint}'
         credentials_file = {credentials:?}
         size = '1GiB'"
    ));
    let mut part = vec![0; PART as usize];
    fastrand::fill(&mut part);
    node.write("part", &part);
    let mut rates = [const { Vec::new() }; 3];
    for turn in 0..2 * rounds {
        // A different one goes first each round, so that drift favours none.
        let seconds = match turn % 4 {
            0 | 3 => vec![(0, write(&node, &part)?)],
            _ => (1..).zip(upload(&node, account, &format!("{url}/{prefix}-plain"))?).collect(),
        };
        seconds.iter().for_each(|&(row, time)| rates[row].push((PARTS * PART) as f64 / 1e6 / time));
    }
    node.stop();
    let [leap, whole, parts] = rates.map(|rates| quantiles(rates)[1]);
    let (ratio, verdict) = (leap / whole, verdict(leap >= GOAL * whole));
    println!(
        "{NAME} writes {leap:.0} MB/s, and a multi-part upload {whole:.0} MB/s: {ratio:.2} times \
         ({GOAL}: {verdict}). Its parts alone go at {parts:.0} MB/s: {:.2} times",
        leap / parts
    );
    Ok(())
}

/// The seconds to write and flush.
fn write(node: &Node, part: &[u8]) -> Result<f64> {
    let (mut disk, began) = (Disk::open(node.path("d.sock"))?, Instant::now());
    (0..PARTS).try_for_each(|index| disk.write(index * PART, part))?;
    disk.flush()?;
    let seconds = began.elapsed().as_secs_f64();
    let used = || node.json(&["status"])["stores"]["s"]["used_bytes"].as_u64();
    ensure!(used() >= Some(PARTS * PART), "the data is not all in the bucket");
    disk.discard(&[(0, PARTS * PART)])?;
    disk.flush()?;
    wait_until("the objects to be deleted", || used() < Some(PART));
    Ok(seconds)
}

/// The seconds for a whole upload, and for its parts alone.
fn upload(node: &Node, account: &Account, url: &str) -> Result<[f64; 2]> {
    let curl = |arguments: &[&str]| curl(node, account, arguments);
    let began = Instant::now();
    let reply = curl(&["--request", "POST", &format!("{url}?uploads=")])?;
    let id = reply.split_once("<UploadId>").and_then(|(_, rest)| rest.split_once('<'));
    let id = id.context("the server gave no upload id")?.0;
    let each = "%{url} <ETag>%header{etag}</ETag>\n";
    let parts_url = format!("{url}?partNumber=[1-{PARTS}]&uploadId={id}");
    let parallel = ["--parallel", "--parallel-immediate", "--parallel-max", STREAMS];
    let rest = ["--upload-file", "part", "--write-out", each, &parts_url];
    let tags = curl(&[parallel.as_slice(), &rest].concat())?;
    let parts_seconds = began.elapsed().as_secs_f64();
    let entry = |part| {
        let line = tags.lines().find(|line| line.contains(&format!("partNumber={part}&")))?;
        Some(format!("<Part><PartNumber>{part}</PartNumber>{}</Part>", line.split_once(' ')?.1))
    };
    let list: String =
        (1..=PARTS).map(entry).collect::<Option<_>>().context("a part has no tag")?;
    let body = format!("<CompleteMultipartUpload>{list}</CompleteMultipartUpload>");
    let kind = "content-type: application/xml";
    curl(&["--header", kind, "--data-binary", &body, &format!("{url}?uploadId={id}")])?;
    let seconds = began.elapsed().as_secs_f64();
    curl(&["--request", "DELETE", url])?;
    Ok([seconds, parts_seconds])
}

fn curl(node: &Node, account: &Account, arguments: &[&str]) -> Result<String> {
    let Account { id, secret, region } = account;
    let mut curl = Command::new("curl")
        .args(["--disable", "--no-progress-meter", "--fail", "--fail-early", "--noproxy", "*"])
        .args(["--aws-sigv4", &format!("aws:amz:{region}:s3"), "--config", "-"])
        .args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--header", "expect:"])
        .args(arguments)
        .current_dir(node.folder())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start curl; is it installed?")?;
    // Not an argument, which other users could see.
    let user = format!("{id}:{secret}");
    writeln!(curl.stdin.take().context("curl has no input")?, "user = {user:?}")?;
    let output = curl.wait_with_output()?;
    ensure!(output.status.success(), "curl failed");
    Ok(String::from_utf8(output.stdout)?)
}
