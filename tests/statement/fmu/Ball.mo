model Ball "A ball that bounces. g is its drag coefficient."
  input Real drag(start = 0.5);
  output Real speed = sqrt(v ^ 2 + u ^ 2);
  Real h(start = 20, fixed = true);
  Real v(start = 0, fixed = true);
  Real x(start = 0, fixed = true);
  Real u(start = 10, fixed = true);
equation
  der(h) = v;
  der(x) = u;
  der(v) = -9.81 - 0.02 * drag * speed * v;
  der(u) = -0.02 * drag * speed * u;
  when h < 0 then
    reinit(v, -0.8 * pre(v));
  end when;
end Ball;
