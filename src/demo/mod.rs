//! The real daemon on a simulated site, with a broker and a subscriber of its own.

mod broker;
mod page;
mod site;
mod subscriber;

use crate::{collect::Mode, config::Config, daemon::Daemon, link::SystemDialer, system::Clock};
use anyhow::Context;
use std::{io::Write, sync::Arc};

pub(crate) struct Options {
    pub(crate) mqtt_port: Option<u16>,
    pub(crate) web_port: Option<u16>,
    pub(crate) login: bool,
}

pub(crate) async fn run(options: Options, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let directory = tempfile::Builder::new().prefix("meterhub-demo-").tempdir()?;
    let port = broker::start(options.mqtt_port).await?;
    let path = directory.path().join("meterhub.toml");
    let site = site::start(port).await?;
    let (web, about_page) = page::prepare(options.web_port, options.login)?;
    std::fs::write(&path, site + &web)?;
    let config = Arc::new(Config::load(&path)?);
    let subscriber = subscriber::Subscriber::connect(port).await?;

    let program = std::env::args().next().unwrap_or_else(|| "meterhub".to_owned());
    writeln!(
        std::io::stdout(),
        "A simulated block of flats: {meters} meters on {buses} lines, and a broker at mqtt://127.0.0.1:{port}\n\
         {about_page}\
         Ctrl-C ends it. Meanwhile, in another terminal:\n\n  \
         export METERHUB_CONFIG={path}\n  \
         {program} status\n  \
         {program} read flat-1 1.0.1.8.0.255\n  \
         {program} report billing --month last --where house=5\n  \
         {program} report losses\n  \
         {program} export readings --profile daily --format csv\n  \
         mosquitto_sub -p {port} -t 'meterhub/#' -v\n\n\
         What a subscriber receives, fresh rows first:\n",
        meters = config.meters.len(),
        buses = config.buses.len(),
        path = path.display(),
    )?;
    let daemon = Daemon::open(config, Clock::system(), Arc::new(SystemDialer))?
        .context("the demo's directory is in use")?;
    tokio::select! {
        ended = daemon.run(Mode::Forever, stop) => ended.map(drop),
        failed = subscriber.print_all() => failed,
    }
}
