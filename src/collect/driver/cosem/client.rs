//! Access to a meter's COSEM objects, in whichever form the meter takes its requests.

use super::{
    Answer,
    faham::{self, TextForm},
    logical_names::{LogicalNames, unexpected},
};
use crate::{
    collect::driver::{
        error::{Failure, Refusal},
        session::{Session, SessionEnd},
    },
    config::Framing,
    family::Family,
    model::{Layout, MeterState},
};
use dlms::{Attribute, Data, Get, Method, short_names::ObjectList};
use std::sync::Arc;

/// Each request logs in first, if that is needed.
pub(super) struct Client<'a> {
    pub(super) session: Session<'a>,
    form: Form,
    /// The most items that the meter's family takes in one request.
    max_list: Option<usize>,
}

enum Form {
    LogicalNames(Box<LogicalNames>),
    Text(Box<TextForm>),
}

impl<'a> Client<'a> {
    pub(super) fn new(session: Session<'a>) -> Self {
        let form = match session.meter.bus.framing {
            Framing::ModeC => Form::Text(Box::default()),
            _ => Form::LogicalNames(Box::default()),
        };
        Self { session, form, max_list: None }
    }

    /// Keeps all further requests within the limits of the meter's family.
    pub(super) fn apply_family_limits(&mut self, family: &Family) {
        self.max_list = family.max_list;
    }

    pub(super) fn is_text(&self) -> bool {
        matches!(self.form, Form::Text(_))
    }

    /// The text form has no objects by which a family could be recognised, so its family is fixed.
    pub(super) fn text_family(&self) -> Result<Option<Arc<Family>>, Failure> {
        self.is_text().then(|| faham::family(&self.session)).transpose()
    }

    pub(super) fn streams_blocks(&self) -> bool {
        matches!(&self.form, Form::LogicalNames(client) if client.has_general_blocks())
    }

    pub(super) fn baud(&self) -> u32 {
        match &self.form {
            Form::LogicalNames(client) => client.baud(&self.session.meter.bus),
            Form::Text(client) => client.programming.sign_on.baud(&self.session.meter.bus),
        }
    }

    pub(super) fn has_selective_access(&self) -> bool {
        match &self.form {
            Form::LogicalNames(client) => client.has_selective_access(),
            Form::Text(_) => true,
        }
    }

    pub(super) async fn log_in(&mut self) -> Result<(), Failure> {
        match &mut self.form {
            Form::LogicalNames(client) => client.ensure_open(&mut self.session).await,
            Form::Text(client) => client.programming.ensure_open(&mut self.session).await,
        }
    }

    /// The meter's objects, if it uses short names.
    pub(super) async fn short_names(&mut self) -> Result<Option<&ObjectList>, Failure> {
        let Form::LogicalNames(client) = &mut self.form else { return Ok(None) };
        client.ensure_open(&mut self.session).await?;
        Ok(client.short_names())
    }

    /// See [`LogicalNames::renew_short_names`].
    pub(super) async fn renew_short_names(&mut self, age: i64) -> Result<bool, Failure> {
        let Form::LogicalNames(client) = &mut self.form else { return Ok(false) };
        client.renew_short_names(&mut self.session, age).await
    }

    /// Returns one answer for each item.
    pub(super) async fn get(&mut self, items: Vec<Get>) -> Result<Vec<Answer>, Failure> {
        self.get_rows(items, &[], usize::MAX).await
    }

    pub(super) async fn get_one(&mut self, item: impl Into<Get>) -> Result<Answer, Failure> {
        Ok(self.get(vec![item.into()]).await?.pop().unwrap_or_else(|| Err(unexpected())))
    }

    /// Like `get`, where some items are the buffers of `layouts`. An answer may be up to `max_bytes` long.
    pub(super) async fn get_rows(
        &mut self,
        items: Vec<Get>,
        layouts: &[&Layout],
        max_bytes: usize,
    ) -> Result<Vec<Answer>, Failure> {
        let mut answers = Vec::with_capacity(items.len());
        match &mut self.form {
            Form::LogicalNames(client) => {
                for list in items.chunks(self.max_list.unwrap_or(usize::MAX)) {
                    answers.extend(client.get(&mut self.session, list, max_bytes).await?);
                }
            }
            Form::Text(client) => {
                for item in &items {
                    let layout = layouts.iter().copied().find(|layout| layout.obis == item.attribute.obis);
                    answers.push(client.get(&mut self.session, item, layout).await?);
                }
            }
        }
        Ok(answers)
    }

    /// The request is sent once, even if its answer is lost.
    pub(super) async fn set(
        &mut self,
        attribute: Attribute,
        value: Data,
    ) -> Result<Result<(), Refusal>, Failure> {
        match &mut self.form {
            Form::LogicalNames(client) => client.set(&mut self.session, attribute, value).await,
            Form::Text(client) => client.set(&mut self.session, attribute, &value).await,
        }
    }

    /// The request is sent once, even if its answer is lost.
    pub(super) async fn invoke(
        &mut self,
        method: Method,
        parameter: Option<Data>,
    ) -> Result<Answer, Failure> {
        match &mut self.form {
            Form::LogicalNames(client) => client.invoke(&mut self.session, method, parameter).await,
            Form::Text(client) => client.invoke(&mut self.session, method, parameter.as_ref()).await,
        }
    }

    /// The next request logs in again.
    pub(super) async fn log_out(&mut self) {
        match &mut self.form {
            Form::LogicalNames(client) => client.release(&mut self.session).await,
            Form::Text(client) => client.programming.leave(&mut self.session).await,
        }
    }

    pub(super) async fn close(mut self, failure: Option<Failure>, before: &MeterState) -> SessionEnd {
        self.log_out().await;
        match self.form {
            Form::LogicalNames(client) => client.end(self.session, failure, before),
            Form::Text(_) => self.session.end(failure),
        }
    }
}
