//! `meterhub demo`.

use super::terminal;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  meterhub demo
  meterhub demo --mqtt-port 11883 --seconds 30")]
pub(super) struct Args {
    /// The broker's port on 127.0.0.1; 0 picks a free one [default: 1883 if it is free]
    #[arg(long, value_name = "PORT")]
    mqtt_port: Option<u16>,
    /// The page's port on 127.0.0.1; 0 picks a free one [default: 8080 if it is free]
    #[arg(long, value_name = "PORT")]
    web_port: Option<u16>,
    /// Put the page behind a login, and print the passwords that are made up for it
    #[arg(long)]
    login: bool,
    /// End after this long, and not at Ctrl-C
    #[arg(long)]
    seconds: Option<u32>,
}

pub(super) async fn run(args: &Args) -> anyhow::Result<()> {
    let signal = terminal::stop_signal()?;
    let limit = std::time::Duration::from_secs(args.seconds.unwrap_or(u32::MAX).into());
    let options =
        crate::demo::Options { mqtt_port: args.mqtt_port, web_port: args.web_port, login: args.login };
    crate::demo::run(options, async { drop(tokio::time::timeout(limit, signal).await) }).await
}
