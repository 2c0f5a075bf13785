asyncapi: 3.0.0
info:
  title: meterhub
  version: 0.2.0
  description: >-
    What a unit publishes and takes, all at QoS 1 and at least once. Later releases may add fields to what
    it publishes. The first level of every topic is `mqtt.prefix`, here with its default.
defaultContentType: application/json

servers:
  broker:
    host: broker.example.org:8883
    protocol: secure-mqtt

channels:
  status:
    address: meterhub/{unit}/status
    description: The unit's health. Also the will.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      status: {$ref: "#/components/messages/status"}
  config:
    address: meterhub/{unit}/config
    description: The configuration in force, with secrets masked.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      config: {$ref: "#/components/messages/config"}
  info:
    address: meterhub/{unit}/meter/{meter}/info
    description: A meter's passport, reachability and completeness.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
    messages:
      info: {$ref: "#/components/messages/info"}
      removed: {$ref: "#/components/messages/removed"}
  readings:
    address: meterhub/{unit}/meter/{meter}/readings/{profile}
    description: Rows of one profile.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
      profile: {$ref: "#/components/parameters/profile"}
    messages:
      readings: {$ref: "#/components/messages/readings"}
  events:
    address: meterhub/{unit}/meter/{meter}/events
    description: Entries of a meter's journals.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
    messages:
      events: {$ref: "#/components/messages/events"}
  state:
    address: meterhub/{unit}/meter/{meter}/state
    description: A meter's present values, while `[home_assistant]` is configured.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
    messages:
      state: {$ref: "#/components/messages/state"}
      removed: {$ref: "#/components/messages/removed"}
  subMeterState:
    address: meterhub/{unit}/meter/{meter}/ch{channel}/state
    description: A sub-meter's newest values, while `[home_assistant]` is configured.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
      channel: {$ref: "#/components/parameters/channel"}
    messages:
      state: {$ref: "#/components/messages/state"}
      removed: {$ref: "#/components/messages/removed"}
  meterAlarm:
    address: meterhub/{unit}/meter/{meter}/alarm
    description: A meter's alarms.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
    messages:
      alarm: {$ref: "#/components/messages/alarm"}
  unitAlarm:
    address: meterhub/{unit}/alarm
    description: The unit's own alarms, and those pushed by meters that it does not know.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      alarm: {$ref: "#/components/messages/alarm"}
  meterPush:
    address: meterhub/{unit}/meter/{meter}/push
    description: A meter's pushes that fit no layout.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      meter: {$ref: "#/components/parameters/meter"}
    messages:
      push: {$ref: "#/components/messages/push"}
  strangerPush:
    address: meterhub/{unit}/push
    description: Pushes of meters that the unit does not know.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      push: {$ref: "#/components/messages/push"}
  command:
    address: meterhub/{unit}/cmd/{id}
    description: Commands. Each id runs once.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      id: {$ref: "#/components/parameters/id"}
    messages:
      command: {$ref: "#/components/messages/command"}
  commandStatus:
    address: meterhub/{unit}/cmd/{id}/status
    description: The states of a command.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      id: {$ref: "#/components/parameters/id"}
    messages:
      command-status: {$ref: "#/components/messages/command-status"}
  audit:
    address: meterhub/{unit}/audit
    description: Every command that has ended, without its secrets.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      audit: {$ref: "#/components/messages/audit"}
  balance:
    address: meterhub/{unit}/balance/{balance}
    description: A day of an energy balance. A later message for the same date replaces the earlier one.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      balance: {$ref: "#/components/parameters/balance"}
    messages:
      balance: {$ref: "#/components/messages/balance"}
  losses:
    address: meterhub/{unit}/losses/{balance}
    description: Retained. Which meter of a balance is wrong. It is empty once the balance has been removed.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
      balance: {$ref: "#/components/parameters/balance"}
    messages:
      losses: {$ref: "#/components/messages/losses"}
      removed: {$ref: "#/components/messages/removed"}
  cimRequest:
    address: meterhub/{unit}/cim/request
    description: IEC 61968-100 requests, while `[cim]` is configured.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      cim: {$ref: "#/components/messages/cim"}
  cimReply:
    address: meterhub/{unit}/cim/reply
    description: Replies to them, and the outcomes of controls.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      cim: {$ref: "#/components/messages/cim"}
  cimReadings:
    address: meterhub/{unit}/cim/created/MeterReadings
    description: New rows, on schedule.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      cim: {$ref: "#/components/messages/cim"}
  cimEvents:
    address: meterhub/{unit}/cim/created/EndDeviceEvents
    description: New journal entries, on schedule.
    parameters:
      unit: {$ref: "#/components/parameters/unit"}
    messages:
      cim: {$ref: "#/components/messages/cim"}

operations:
  sendStatus:
    action: send
    channel: {$ref: "#/channels/status"}
    bindings: {mqtt: {qos: 1, retain: true}}
  sendConfig:
    action: send
    channel: {$ref: "#/channels/config"}
    bindings: {mqtt: {qos: 1, retain: true}}
  sendInfo:
    action: send
    channel: {$ref: "#/channels/info"}
    bindings: {mqtt: {qos: 1, retain: true}}
  sendReadings:
    action: send
    channel: {$ref: "#/channels/readings"}
    bindings: {mqtt: {qos: 1}}
  sendEvents:
    action: send
    channel: {$ref: "#/channels/events"}
    bindings: {mqtt: {qos: 1}}
  sendState:
    action: send
    channel: {$ref: "#/channels/state"}
    bindings: {mqtt: {qos: 1, retain: true}}
  sendSubMeterState:
    action: send
    channel: {$ref: "#/channels/subMeterState"}
    bindings: {mqtt: {qos: 1, retain: true}}
  sendMeterAlarm:
    action: send
    channel: {$ref: "#/channels/meterAlarm"}
    bindings: {mqtt: {qos: 1}}
  sendUnitAlarm:
    action: send
    channel: {$ref: "#/channels/unitAlarm"}
    bindings: {mqtt: {qos: 1}}
  sendMeterPush:
    action: send
    channel: {$ref: "#/channels/meterPush"}
    bindings: {mqtt: {qos: 1}}
  sendStrangerPush:
    action: send
    channel: {$ref: "#/channels/strangerPush"}
    bindings: {mqtt: {qos: 1}}
  receiveCommand:
    action: receive
    channel: {$ref: "#/channels/command"}
    bindings: {mqtt: {qos: 1}}
  sendCommandStatus:
    action: send
    channel: {$ref: "#/channels/commandStatus"}
    bindings: {mqtt: {qos: 1}}
  sendAudit:
    action: send
    channel: {$ref: "#/channels/audit"}
    bindings: {mqtt: {qos: 1}}
  sendBalance:
    action: send
    channel: {$ref: "#/channels/balance"}
    bindings: {mqtt: {qos: 1}}
  sendLosses:
    action: send
    channel: {$ref: "#/channels/losses"}
    bindings: {mqtt: {qos: 1, retain: true}}
  receiveCimRequest:
    action: receive
    channel: {$ref: "#/channels/cimRequest"}
    bindings: {mqtt: {qos: 1}}
  sendCimReply:
    action: send
    channel: {$ref: "#/channels/cimReply"}
    bindings: {mqtt: {qos: 1}}
  sendCimReadings:
    action: send
    channel: {$ref: "#/channels/cimReadings"}
    bindings: {mqtt: {qos: 1}}
  sendCimEvents:
    action: send
    channel: {$ref: "#/channels/cimEvents"}
    bindings: {mqtt: {qos: 1}}

components:
  parameters:
    channel: {description: The M-Bus channel of a sub-meter}
    unit: {description: The unit's id}
    meter: {description: The meter's name in the configuration}
    profile: {description: "load, hourly, daily, monthly, instant, pushed or another name from the family file"}
    balance: {description: The balance's name in the configuration}
    id: {description: "Picked by the sender, up to 200 bytes"}
  messages:
    status:
      payload: {$ref: status.json}
    config:
      payload: {$ref: config.json}
    info:
      payload: {$ref: info.json}
    state:
      payload: {$ref: state.json}
    readings:
      payload: {$ref: readings.json}
    events:
      payload: {$ref: events.json}
    alarm:
      payload: {$ref: alarm.json}
    push:
      payload: {$ref: push.json}
    command:
      payload: {$ref: command.json}
    command-status:
      payload: {$ref: command-status.json}
    audit:
      payload: {$ref: audit.json}
    balance:
      payload: {$ref: balance.json}
    losses:
      payload: {$ref: losses.json}
    cim:
      description: An IEC 61968-100 envelope, as docs/cim.md describes it.
      contentType: application/xml
      payload: {type: string}
    removed:
      description: An empty payload clears the retained message of a meter or a balance that has left the configuration.
      contentType: text/plain
      payload: {type: string, maxLength: 0}
