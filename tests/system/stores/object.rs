//! `object` on S3, on Azure and in a folder. Every endpoint is on loopback.

use super::azurite::{self, Azurite};
use super::meddler::{Meddler, Mischief};
use super::*;
use leap_tests::moto::{self, Moto};
use leap_tests::require;

/// More than a listing gives at once.
const STRANGERS: usize = 260;

/// For a node that must be refused: a slow server would pass for an outage, and it would start.
const PATIENT: &str = "timeout = '400s'";

struct Place {
    keys: String,
    credentials: String,
}

impl Place {
    fn new(url: &str, endpoint: &str, credentials: String) -> Self {
        let keys = format!("url = '{url}'\nendpoint = '{endpoint}'\ncredentials_file = 'secrets'");
        Self { keys, credentials }
    }

    fn node(&self, keys: &str) -> Node {
        let node =
            Node::new(&manifest(&format!("type = 'object'\nsize = '1TiB'\n{}\n{keys}", self.keys)));
        node.write("secrets", &self.credentials);
        node
    }
}

fn s3_at(port: u16) -> Place {
    let (id, secret) = (moto::KEY_ID, moto::SECRET);
    let profile =
        format!("[default]\naws_access_key_id = {id}\naws_secret_access_key = {secret}\n");
    Place::new("s3://disks/a b", &format!("http://127.0.0.1:{port}"), profile)
}

fn metric(node: &Node, name: &str) -> f64 {
    store(node)["metrics"][name].as_f64().unwrap()
}

/// A drive lives through a crash, keeps a rival out, and opens on a node that knows nothing of it.
/// `meanwhile` runs while no node does. Gives the last node, and what its drive holds.
fn goes_from_node_to_node(place: &Place, meanwhile: impl FnOnce()) -> (Node, Vec<u8>) {
    let mut first = place.node("lease = '6s'");
    first.run();
    let mut disk = attach(&first);
    let mut model = scribble(&mut disk, 12);
    model[..12288].copy_from_slice(&noise(1, 12288));
    disk.write(0, &model[..12288]).unwrap();
    first.kill_runtime();
    assert!(disk.read(0, model.len()).unwrap() == model);
    assert!(refusal(&place.node(PATIENT)).contains("another writer"));
    first.stop();

    let mut second = place.node("lease = '300ms'");
    second.run();
    model[8192..16384].copy_from_slice(&noise(2, 8192));
    attach(&second).write_fua(8192, &model[8192..16384]).unwrap();
    second.kill();
    meanwhile();

    let mut third = place.node("");
    third.run();
    assert!(attach(&third).read(0, model.len()).unwrap() == model);
    (third, model)
}

/// A copy of a node's state folder is that node, and so takes over at once.
fn is_fenced_out_by_its_copy(place: &Place, mut node: Node, model: &[u8]) {
    let (mut copy, mut disk) = (place.node(""), attach(&node));
    std::fs::create_dir(copy.path("leap.state")).unwrap();
    std::fs::copy(node.path("leap.state/node.json"), copy.path("leap.state/node.json")).unwrap();
    copy.run();
    failure(disk.write_fua(0, &[9; 4096]));
    assert!(store(&node).to_string().contains("taken over"));
    node.stop();
    assert!(attach(&copy).read(0, model.len()).unwrap() == model);

    attach(&copy).discard(&[(0, 1 << 30)]).unwrap();
    attach(&copy).flush().unwrap();
    wait_until("the space to be freed", || store(&copy)["used_bytes"].as_u64() < Some(64 << 10));
    copy.stop();
}

#[test]
fn a_drive_lives_in_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a disk");
    let place =
        Place { keys: format!("url = 'file://{}'", path.display()), credentials: String::new() };
    let (node, model) = goes_from_node_to_node(&place, || ());
    is_fenced_out_by_its_copy(&place, node, &model);
    let sizes = std::fs::read_dir(&path).unwrap().map(|it| it.unwrap().metadata().unwrap().len());
    assert!(sizes.sum::<u64>() < 128 << 10);

    std::fs::remove_file(path.join("root")).unwrap();
    let mut node = place.node("");
    assert!(refusal(&node).contains("holds no drive there"));
    node.leap(&["format", "s", "--yes"]).success();
    node.run();
    wait_until("the old objects to go", || std::fs::read_dir(&path).unwrap().count() == 1);
}

#[test]
fn a_drive_lives_in_s3_through_throttling_and_outages() {
    require!(MOTO);
    let moto = Moto::start();
    let place = s3_at(moto.port);
    assert!(refusal(&place.node(PATIENT)).contains("NoSuchBucket"));
    moto.python("s3.create_bucket(Bucket='disks')");
    // An orphan, which is listed after a page of other objects.
    let (mut node, _) = goes_from_node_to_node(&place, || {
        moto.python(&format!(
            "for name in ['other%d' % n for n in range({STRANGERS})] + ['segment-00000003f']:\n \
             s3.put_object(Bucket='disks', Key='a b/' + name)"
        ));
    });
    let list = "print([it['Key'] for it in s3.list_objects_v2(Bucket='disks')['Contents']])";
    wait_until("the orphan to go", || !moto.python(list).contains("00000003f"));
    node.stop();

    let meddler = Meddler::start(moto.port);
    let mut node = s3_at(meddler.port).node("");
    node.run_command(node.command(&["run"]).env("LEAP_LOG", "trace"));
    let mut random = fastrand::Rng::with_seed(1);
    meddler.set(move |_| match random.u8(..16) {
        0 => Some(Mischief::Refuse(503, "SlowDown")),
        1 => Some(Mischief::Refuse(429, "")),
        2 => Some(Mischief::Refuse(500, "InternalError")),
        3 | 4 => Some(Mischief::Cut),
        _ => None,
    });
    let mut disk = attach(&node);
    let mut model = scribble(&mut disk, 20);
    assert!(metric(&node, "retries") > 0.0);

    meddler.set(|_| None);
    let text = std::fs::read_to_string(node.path("leap.toml")).unwrap();
    node.apply(&(text.clone() + "timeout = '4s'")).success();
    model[..4096].fill(7);
    disk.write(0, &model[..4096]).unwrap();
    meddler.set(|_| Some(Mischief::Refuse(403, "AccessDenied")));
    wait_until("a flush to fail", || disk.write_fua(0, &model[..4096]).is_err());
    wait_for_state(&node, "failed");
    let shown = store(&node).to_string() + &node.log();
    assert!(
        shown.contains("AccessDenied")
            && !shown.contains(moto::SECRET)
            && !shown.contains("Signature=")
    );
    meddler.set(|_| None);
    wait_for_state(&node, "healthy");
    node.apply(&text).success();
    drop(disk);
    is_fenced_out_by_its_copy(&place, node, &model);
    assert_eq!(moto.python(list).matches("other").count(), STRANGERS);
}

#[test]
fn a_drive_lives_in_azure_and_its_secrets_stay_secret() {
    require!(AZURITE, AZURE_CLIENT);
    let azurite = Azurite::start("http");
    let endpoint = format!("http://127.0.0.1:{}/leap", azurite.port);
    let with = |line: String| {
        Place::new("az://disks/a", &endpoint, format!("AZURE_STORAGE_ACCOUNT=leap\n{line}"))
    };
    let place = with(format!("export AZURE_STORAGE_KEY='{}'", azurite::KEY));
    let (mut node, model) = goes_from_node_to_node(&place, || {
        azurite.python(&format!(
            "for name in ['other%d' % n for n in range({STRANGERS})] + ['segment-00000003f']:\n \
             container.upload_blob('a/' + name, b'')"
        ));
    });
    let list = "print(list(container.list_blob_names()))";
    wait_until("the orphan to go", || !azurite.python(list).contains("00000003f"));
    node.stop();

    let signature = azurite.python(
        "expiry = datetime.datetime.now() + datetime.timedelta(days=2)\n\
         print(generate_container_sas('leap', 'disks', key, permission='racwdl', expiry=expiry))",
    );
    let wrong =
        with(format!("AZURE_STORAGE_SAS_TOKEN={}", signature.replace("sig=", "sig=SECRET")));
    let refused = refusal(&wrong.node(PATIENT));
    assert!(refused.contains("403") && !refused.contains("SECRET"), "{refused}");
    let mut node = with(format!("AZURE_STORAGE_SAS_TOKEN=?{signature}")).node("");
    node.run_command(node.command(&["run"]).env("LEAP_LOG", "trace"));
    assert!(attach(&node).read(0, model.len()).unwrap() == model);
    let secret = &signature.split("sig=").nth(1).unwrap()[..12];
    assert!(!(node.log() + &store(&node).to_string()).contains(secret));
    is_fenced_out_by_its_copy(&place, node, &model);
}

/// Only `leap check`, which connects to nothing, sees the keys that name no server of ours.
#[test]
fn a_bad_url_or_key_is_refused_without_being_repeated() {
    for (keys, words) in [
        ("url = 'gs://disks'", "not the URL of a bucket"),
        ("url = 's3://me:SECRET@disks/a'", "letters, digits"),
        ("url = 'az://disks/a?sig=SECRET'", "credentials_file"),
        ("url = 's3://disks/a/../b'", "plain path"),
        ("url = 's3://disks'\nendpoint = 'http://me:SECRET@127.0.0.1'", "no user or query"),
        ("url = 's3://disks'\nregion = 'a/b'", "letters, digits"),
        ("url = 's3://disks'\nsecret_access_key = 'SECRET'", "secret_access_key"),
        ("url = 'file://a'\nregion = 'b'", "means nothing"),
        ("url = 'file://a'\ntimeout = '0s'", "from 100ms"),
    ] {
        let node = Node::new(&manifest(&format!("type = 'object'\nsize = '1G'\n{keys}")));
        let said = node.leap(&["check"]).failure(2);
        assert!(said.contains(words) && !said.contains("SECRET"), "{said}");
    }
}
