<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="bounce" instantiationToken="bounce">
  <ModelExchange modelIdentifier="bounce"/>
  <CoSimulation modelIdentifier="bounce" canHandleVariableCommunicationStepSize="true"/>
  <ModelVariables>
    <Float64 name="h" valueReference="0" initial="exact" start="10"/>
    <Float64 name="v" valueReference="1" initial="exact" start="0"/>
    <Float64 name="der(h)" valueReference="2" derivative="0"/>
    <Float64 name="der(v)" valueReference="3" derivative="1"/>
    <Float64 name="drag" valueReference="4" causality="input" start="1"/>
    <Float64 name="speed" valueReference="5" causality="output"/>
    <Float64 name="force" valueReference="6" causality="output"/>
    <Float64 name="bounces" valueReference="7" variability="discrete"/>
    <Float64 name="trait" valueReference="8" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="time" valueReference="9" causality="independent"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="5"/>
    <Output valueReference="6" dependencies="1 4"/>
    <ContinuousStateDerivative valueReference="2"/>
    <ContinuousStateDerivative valueReference="3"/>
    <EventIndicator valueReference="0"/>
  </ModelStructure>
</fmiModelDescription>
