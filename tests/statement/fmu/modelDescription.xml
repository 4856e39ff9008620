<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="fall" guid="fall" variableNamingConvention="structured" numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="fall" providesDirectionalDerivative="false"/>
  <ModelVariables>
    <ScalarVariable name="body.h" valueReference="0" initial="exact"><Real start="500"/></ScalarVariable>
    <ScalarVariable name="body.v" valueReference="1" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(body.h)" valueReference="2"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="der(body.v)" valueReference="3"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="drag" valueReference="4" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="area" valueReference="5" causality="parameter" variability="fixed"><Real start="0.01"/></ScalarVariable>
    <ScalarVariable name="mach" valueReference="6"><Real/></ScalarVariable>
    <ScalarVariable name="force" valueReference="7"><Real/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
  </ModelStructure>
</fmiModelDescription>
