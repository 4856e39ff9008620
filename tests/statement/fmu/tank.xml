<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="tank" numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="tank"/>
  <ModelVariables>
    <ScalarVariable name="level" valueReference="0" initial="calculated"><Real/></ScalarVariable>
    <ScalarVariable name="der(level)" valueReference="1"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="inflow" valueReference="2" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="gauge" valueReference="3"><Real/></ScalarVariable>
    <ScalarVariable name="trait" valueReference="0" causality="parameter" variability="fixed"><Integer start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Derivatives><Unknown index="2"/></Derivatives>
    <InitialUnknowns><Unknown index="1"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
