//! Compresses the page and the shipped families, and lists them for `north::web::assets` and `family::load`.

use flate2::{
    Compression,
    write::{DeflateEncoder, GzEncoder},
};
use std::{
    env, fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    pack_page(&out)?;
    pack_families(&out)
}

fn pack_families(out: &Path) -> io::Result<()> {
    let mut list = String::from("&[");
    for file in find("config/families", &["toml"])? {
        let (name, text) =
            (file.file_stem().unwrap_or_default().to_string_lossy(), fs::read_to_string(&file)?);
        let mut packed = DeflateEncoder::new(Vec::new(), Compression::best());
        packed.write_all(text.as_bytes())?;
        fs::write(out.join(format!("{name}.deflate")), packed.finish()?)?;
        let table = text.lines().skip_while(|line| *line != "[recognise]").skip(1);
        let table = table.take_while(|line| !line.starts_with('[')).filter(|line| !line.starts_with('#'));
        let recognise = Vec::from_iter(table).join("\n");
        let profiles =
            text.lines().filter_map(|line| line.strip_prefix("[profile.").or(line.strip_prefix("[journal.")));
        let profiles =
            Vec::from_iter(profiles.filter_map(|name| name.strip_suffix(']').filter(|it| !it.contains('"'))));
        let has_register_map = text.lines().any(|line| line == "[modbus]");
        let deflated = format!("include_bytes!(concat!(env!(\"OUT_DIR\"), \"/{name}.deflate\"))");
        list += &format!(
            "Shipped {{ name: {name:?}, recognise: {recognise:?}, profiles: &{profiles:?}, \
             has_register_map: {has_register_map}, deflated: {deflated} }},"
        );
    }
    fs::write(out.join("families.rs"), list + "]")
}

fn pack_page(out: &Path) -> io::Result<()> {
    let mut list = String::from("&[");
    for (number, file) in find("web", &["html", "css", "js", "svg", "json"])?.iter().enumerate() {
        let mut packed = GzEncoder::new(Vec::new(), Compression::best());
        packed.write_all(without_comments(&fs::read_to_string(file)?).as_bytes())?;
        fs::write(out.join(format!("{number}.gz")), packed.finish()?)?;
        let name = file.to_string_lossy();
        let path = name.trim_start_matches("web");
        list += &format!("({path:?}, include_bytes!(concat!(env!(\"OUT_DIR\"), \"/{number}.gz\"))),");
    }
    fs::write(out.join("assets.rs"), list + "]")
}

/// Drops the indentation, and each line that is only a comment. The lines keep their numbers for a browser's messages.
fn without_comments(text: &str) -> String {
    let (mut kept, mut is_in_block) = (String::new(), false);
    for line in text.lines().map(str::trim) {
        let is_whole_block = line.starts_with("/*") && line.find("*/") == Some(line.len() - 2);
        is_in_block |= line == "/**";
        if !(is_in_block || is_whole_block || line.starts_with("// ")) {
            kept += line;
        }
        is_in_block &= !line.ends_with("*/");
        kept.push('\n');
    }
    kept
}

/// The files in a folder and below it, in order. A change among them has them packed again.
fn find(folder: &str, extensions: &[&str]) -> io::Result<Vec<PathBuf>> {
    println!("cargo::rerun-if-changed={folder}");
    let (mut folders, mut files) = (vec![PathBuf::from(folder)], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|it| extensions.iter().any(|known| it == *known)) {
                files.push(path);
            }
        }
    }
    files.sort();
    Ok(files)
}
