<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="tanks" instantiationToken="tanks">
  <ModelExchange modelIdentifier="tanks"/>
  <ModelVariables>
    <UInt64 name="n" valueReference="0" causality="structuralParameter" variability="fixed" start="2"/>
    <Float64 name="level" valueReference="1" initial="exact" start="1"><Dimension valueReference="0"/></Float64>
    <Float64 name="der(level)" valueReference="2" derivative="1"><Dimension valueReference="0"/></Float64>
    <Float64 name="inflow" valueReference="3" causality="input" start="0"/>
    <Float64 name="K" valueReference="4" causality="parameter" variability="fixed" start="0">
      <Dimension valueReference="0"/><Dimension valueReference="0"/>
    </Float64>
  </ModelVariables>
  <ModelStructure><ContinuousStateDerivative valueReference="2"/></ModelStructure>
</fmiModelDescription>
