<?xml version="1.0"?>
<opsa-mef>
  <define-fault-tree name="Cooling">
    <define-gate name="no_flow">
      <or>
        <basic-event name="valve"/>
        <and><basic-event name="pump_A"/><basic-event name="pump_B"/></and>
      </or>
    </define-gate>
  </define-fault-tree>
  <model-data>
    <define-parameter name="pump_rate">
      <lognormal-deviate><float value="2e-5"/><float value="3"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-basic-event name="valve"><float value="0.001"/></define-basic-event>
    <define-basic-event name="pump_A">
      <exponential><parameter name="pump_rate"/><system-mission-time/></exponential>
    </define-basic-event>
    <define-basic-event name="pump_B">
      <exponential><parameter name="pump_rate"/><system-mission-time/></exponential>
    </define-basic-event>
  </model-data>
</opsa-mef>
