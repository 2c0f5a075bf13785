//! Just enough of an IEC 62056-21 client to look at simulated meters.

use dlms::iec21::{Client, Command, DataSet, Error, Reply, Request, Settings, Step};
use sim::{Line, Port};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, timeout_at};

pub(crate) struct HandHeld {
    pub(crate) client: Client,
    pub(crate) stream: DuplexStream,
    pub(crate) port: Option<Port>,
    started: Instant,
    /// Every byte that has come.
    pub(crate) heard: Vec<u8>,
}

impl HandHeld {
    pub(crate) fn behind_converter(line: &Line, settings: Settings) -> Self {
        Self::on(line.connect(), None, settings)
    }

    pub(crate) fn new(line: &Line, settings: Settings) -> Self {
        let (stream, port) = line.connect_port();
        Self::on(stream, Some(port), settings)
    }

    pub(crate) fn on(stream: DuplexStream, port: Option<Port>, settings: Settings) -> Self {
        Self { client: Client::new(settings), stream, port, started: Instant::now(), heard: Vec::new() }
    }

    pub(crate) async fn run(&mut self, request: Request) -> Result<Reply, Error> {
        self.client.start(request);
        loop {
            match self.client.poll(self.started.elapsed()) {
                Step::Send { bytes, .. } => self.stream.write_all(&bytes).await.unwrap(),
                Step::SetLine { baud, format } => {
                    if let Some(port) = &self.port {
                        port.drain().await;
                        port.set(baud, format);
                    }
                }
                Step::Wait { until } => {
                    let known = self.heard.len();
                    if timeout_at(self.started + until, self.stream.read_buf(&mut self.heard)).await.is_ok() {
                        self.client.receive(&self.heard[known..], self.started.elapsed());
                    }
                }
                Step::Finished(result) => return result,
            }
        }
    }

    pub(crate) async fn readout(&mut self) -> Result<Vec<DataSet>, Error> {
        let Reply::Readout(sets) = self.run(Request::Readout).await? else { panic!("not a readout") };
        Ok(sets)
    }

    /// The values of the answer, or the error text as its one value.
    pub(crate) async fn ask(&mut self, command: Command) -> Vec<String> {
        match self.run(Request::Command(command)).await.unwrap() {
            Reply::Data(sets) | Reply::Readout(sets) => sets.into_iter().map(|set| set.value).collect(),
            Reply::Refused(error) => vec![error],
            Reply::Done => Vec::new(),
        }
    }
}

pub(crate) fn value<'a>(sets: &'a [DataSet], address: &str) -> Option<&'a str> {
    sets.iter().find(|set| set.address.as_deref() == Some(address)).map(|set| set.value.as_str())
}

/// Without the point and the leading zeros, to compare kilowatt-hours with watt-hours.
pub(crate) fn digits(text: &str) -> u64 {
    text.replace('.', "").parse().unwrap()
}

/// With `#` for each digit.
pub(crate) fn shape(text: &str) -> String {
    text.replace(|letter: char| letter.is_ascii_digit(), "#")
}
