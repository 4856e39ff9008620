<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="bounce" guid="bounce" numberOfEventIndicators="1">
  <ModelExchange modelIdentifier="bounce"/>
  <CoSimulation modelIdentifier="bounce" canHandleVariableCommunicationStepSize="true"/>
  <ModelVariables>
    <ScalarVariable name="h" valueReference="0" initial="exact"><Real start="10"/></ScalarVariable>
    <ScalarVariable name="v" valueReference="1" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(h)" valueReference="2"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="der(v)" valueReference="3"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="drag" valueReference="4" causality="input"><Real start="1"/></ScalarVariable>
    <ScalarVariable name="speed" valueReference="5" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="force" valueReference="6" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="bounces" valueReference="7" variability="discrete"><Real/></ScalarVariable>
    <ScalarVariable name="trait" valueReference="8" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="time" valueReference="9" causality="independent"><Real/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="6"/><Unknown index="7" dependencies="2 5"/></Outputs>
    <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
  </ModelStructure>
</fmiModelDescription>
