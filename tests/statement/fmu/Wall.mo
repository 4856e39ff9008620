model Wall "A room under a thermostat, which loses heat through a wall of 24 layers. g is the outer film coefficient."
  parameter Integer n = 24;
  parameter Real power = 60;
  input Real film(start = 1);
  output Real surface = layer[n];
  Real room(start = 18, fixed = true);
  Real layer[n];
  Real energy(start = 0, fixed = true);
  Boolean heating(start = true, fixed = true);
  Real outside = if time < 6 then 0 else -5;
initial equation
  der(layer) = zeros(n) "so the start depends on g";
equation
  when room > 21 then
    heating = false;
  elsewhen room < 19 then
    heating = true;
  end when;
  der(energy) = if heating then power else 0;
  10 * der(room) = der(energy) - 60 * (room - layer[1]);
  0.2 * der(layer[1]) = 60 * (room - 2 * layer[1] + layer[2]);
  for i in 2:n - 1 loop
    0.2 * der(layer[i]) = 60 * (layer[i - 1] - 2 * layer[i] + layer[i + 1]);
  end for;
  0.2 * der(layer[n]) = 60 * (layer[n - 1] - layer[n]) - film * (layer[n] - outside);
end Wall;
