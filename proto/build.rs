fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=larder");
    let files = ["larder/v1/cache.proto", "larder/peer/v1/peer.proto", "larder/control/v1/control.proto"];
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .skip_debug([".larder.control.v1.Hello", ".larder.control.v1.Postgres", ".larder.control.v1.ObjectStore"])
        .compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
