//! Generates the gRPC clients and servers from their `.proto` files, with no need of `protoc`.

use protox::prost::Message;
use std::path::Path;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for name in ["control", "etcd", "rack"] {
        println!("cargo::rerun-if-changed=../proto/{name}.proto");
        let descriptors = protox::compile([format!("{name}.proto")], ["../proto"])?;
        if name == "control" {
            let for_reflection = Path::new(&std::env::var("OUT_DIR")?).join("control.descriptors");
            std::fs::write(for_reflection, descriptors.encode_to_vec())?;
        }
        let generator = tonic_prost_build::configure().build_transport(false);
        generator.build_server(name != "etcd").compile_fds(descriptors)?;
    }
    Ok(())
}
