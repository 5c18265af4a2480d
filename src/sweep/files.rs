//! `--files`: finds the inputs of a sweep with a job for each file. It only ever reads names and sizes.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::model::{Error, Result, error::refuse, job::InputFile};

#[derive(Debug, Clone, Default)]
pub(crate) struct Search {
    /// Globs, directories or files.
    pub(crate) patterns: Vec<String>,
    pub(crate) matching: Option<String>,
    pub(crate) recursive: bool,
}

fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

impl Search {
    /// Differs whenever the search does, but not between `in`, `in/` and `./in`.
    pub(super) fn key(&self) -> String {
        let plain =
            |pattern: &String| Path::new(".").join(pattern).components().collect::<PathBuf>().display().to_string();
        let patterns: Vec<_> = self.patterns.iter().map(plain).collect();
        format!("{}\0{}\0{}", patterns.join("\0"), self.matching.as_deref().unwrap_or_default(), self.recursive)
    }

    /// The directory to walk, and the glob that paths below it must match.
    fn split(&self, pattern: &str, workdir: &Path) -> (PathBuf, String) {
        let anywhere = if self.recursive { "**/" } else { "" };
        if workdir.join(pattern).is_dir() {
            return (pattern.into(), format!("{anywhere}*"));
        }
        let is_file = workdir.join(pattern).is_file();
        let fixed = if is_file { pattern.len() } else { pattern.find(['*', '?', '[', '{']).unwrap_or(pattern.len()) };
        let (base, glob) = pattern.split_at(pattern[..fixed].rfind('/').map_or(0, |slash| slash + 1));
        let (dirs, name) = glob.split_at(glob.rfind('/').map_or(0, |slash| slash + 1));
        (base.into(), if is_file || !is_glob(glob) { globset::escape(glob) } else { format!("{dirs}{anywhere}{name}") })
    }

    /// Paths as the jobs will see them from `workdir`, sorted.
    pub(super) fn scan(&self, workdir: &Path, registry: &Path) -> Result<Vec<(String, InputFile)>> {
        let filter = self
            .matching
            .as_deref()
            .map(regex::Regex::new)
            .transpose()
            .map_err(|error| Error::input(error.to_string()).at("--match"))?;
        let mut found = Vec::new();
        for pattern in &self.patterns {
            let (base, glob) = self.split(pattern, workdir);
            let matcher = globset::GlobBuilder::new(&glob).literal_separator(true).build();
            let matcher = matcher.map_err(|error| Error::input(error.to_string()))?.compile_matcher();
            let root = workdir.join(&base);
            let depth = if glob.contains("**") { usize::MAX } else { glob.matches('/').count() + 1 };
            let is_visible = |entry: &walkdir::DirEntry| {
                entry.depth() == 0
                    || (!entry.file_name().as_encoded_bytes().starts_with(b".") && entry.path() != registry)
            };
            for entry in
                walkdir::WalkDir::new(&root).follow_links(true).max_depth(depth).into_iter().filter_entry(is_visible)
            {
                let entry = match entry {
                    Ok(entry) => entry,
                    // A dangling or looping link, or a missing directory, holds no file.
                    Err(error) if error.io_error().is_none_or(|error| error.kind() == io::ErrorKind::NotFound) => {
                        continue;
                    }
                    Err(error) => refuse!("{error}"),
                };
                let below = entry.path().strip_prefix(&root).unwrap_or(entry.path());
                if !entry.file_type().is_file() || !matcher.is_match(below) {
                    continue;
                }
                let Some(path) = base.join(below).to_str().map(String::from) else {
                    refuse!("the name of {:?} is not UTF-8", entry.path())
                };
                // A program would take such a name for an option.
                let path = if path.starts_with('-') { format!("./{path}") } else { path };
                let name = entry.file_name().to_string_lossy();
                if filter
                    .as_ref()
                    .is_none_or(|filter| filter.is_match(if filter.as_str().contains('/') { &path } else { &name }))
                {
                    found.push((
                        path,
                        InputFile::of(
                            &std::fs::metadata(entry.path()).map_err(|error| Error::input(error.to_string()))?,
                        ),
                    ));
                    super::values::check_count(found.len() as u128)?;
                }
            }
        }
        if found.is_empty() {
            let filter = self.matching.as_ref().map(|filter| format!(" and --match {filter}")).unwrap_or_default();
            let error = Error::input(format!("no file matches {}{filter}", self.patterns.join(" ")));
            return Err(error.hint("hidden files are left out, and subdirectories need --recursive"));
        }
        found.sort_by(|a, b| a.0.cmp(&b.0));
        found.dedup_by(|a, b| a.0 == b.0);
        Ok(found)
    }
}
