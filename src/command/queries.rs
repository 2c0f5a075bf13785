//! `read` and `scan` outside the queue. They change nothing, so they need not be stored or audited.

use super::{
    BusRouter, Operation, Outcome, Services, meters,
    request::{self, Request},
    run::Run,
};
use std::collections::HashMap;

#[derive(Clone)]
pub(crate) struct Queries {
    services: Services,
    router: BusRouter,
}

impl Queries {
    pub(crate) fn new(services: Services, router: BusRouter) -> Self {
        Self { services, router }
    }

    pub(crate) async fn ask(&self, text: &str) -> Outcome {
        request::check_width(text)?;
        let request = self.parse(text)?;
        if !matches!(request.operation, Operation::Read { .. } | Operation::Scan(_)) {
            return Err("only `read` and `scan` can be asked outside the queue".to_owned());
        }
        if request.selection.not_before.is_some() {
            return Err("only a command in the queue can wait for `not_before`".to_owned());
        }
        self.services.config().commands.allow(request.name)?;
        self.run(request).await
    }

    /// Reads the meter's clock, to learn whether the meter answers. `[commands]` cannot forbid this.
    pub(crate) async fn answers(&self, meter: &str) -> bool {
        let read = serde_json::json!({"op": "read", "meter": meter, "objects": ["8/0.0.1.0.0.255:2"]});
        let Ok(request) = self.parse(&read.to_string()) else {
            return false;
        };
        self.run(request).await.is_ok()
    }

    fn parse(&self, text: &str) -> Result<Request, String> {
        Request::parse(request::object(text)?, &self.services.config().families)
    }

    async fn run(&self, request: Request) -> Outcome {
        let run = Run::unqueued(self.services.clone(), request);
        let status = match &run.request.operation {
            Operation::Scan(scan) => super::scanning::scan(&run, &self.router, scan).await,
            _ => meters::carry_out(&run, &self.router, HashMap::new()).await,
        };
        let (Ok(status) | Err(status)) = status;
        status.result.ok_or_else(|| status.error.unwrap_or_default())
    }
}
