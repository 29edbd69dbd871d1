fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=larder");
    let files = ["larder/v1/cache.proto", "larder/control/v1/control.proto"];
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .boxed(".larder.control.v1.FromMember.kind.report")
        .skip_debug(["Hello", "Postgres", "ObjectStore", "Http"].map(|name| format!(".larder.control.v1.{name}")))
        .compile_fds(protox::compile(files, ["."])?)?;
    let mut public = protox::Compiler::new(["."])?;
    let descriptors = public.include_source_info(true).open_file(files[0])?.encode_file_descriptor_set();
    Ok(std::fs::write(std::path::Path::new(&std::env::var("OUT_DIR")?).join("cache.bin"), descriptors)?)
}
