//! `ballast admin object`.

mod locate;
mod share;

use crate::admin::{Routes, Session};
use locate::Locate;
use share::Share;

/// Find an object's shards, or make a link to it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin object locate photos 2026/cat.jpg
  ballast admin object locate photos 2026/cat.jpg --version-id ID --json
  ballast admin object share photos 2026/cat.jpg --access-key ID --s3-url https://s3.example.com --expires 7d")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show which disks hold an object's shards. It reads no data: `scrub run` checks them
    Locate(Locate),
    /// Make a link by which anyone can download an object, for a time
    Share(Share),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Locate(locate) => session.run(&locate, locate::describe),
            Verb::Share(share) => session.run(&share, |shared| shared.url.clone()),
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Locate>().add::<Share>();
}
