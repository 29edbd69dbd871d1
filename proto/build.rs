fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=larder");
    let files = ["larder/v1/cache.proto", "larder/peer/v1/peer.proto", "larder/control/v1/control.proto"];
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .skip_debug([".larder.control.v1.Hello", ".larder.control.v1.Postgres", ".larder.control.v1.ObjectStore"])
        .compile_fds(protox::compile(files, ["."])?)?;
    let mut public = protox::Compiler::new(["."])?;
    let descriptors = public.include_source_info(true).open_file(files[0])?.encode_file_descriptor_set();
    Ok(std::fs::write(std::path::Path::new(&std::env::var("OUT_DIR")?).join("cache.bin"), descriptors)?)
}
