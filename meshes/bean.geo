// A smooth, non-convex plate with a round hole. Mesh it with: gmsh -2 bean.geo
SetFactory("OpenCASCADE");
For k In {1 : 24}
  angle = 2 * Pi * k / 24;
  radius = 1 + 0.3 * Cos(2 * angle) - 0.2 * Sin(3 * angle + Pi);
  Point(k) = {radius * Cos(angle), radius * Sin(angle), 0};
EndFor
Spline(1) = {1 : 24, 1};
Circle(2) = {0.55, 0.2, 0, 0.22};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Surface("plate", 1) = {1};
Physical Curve("rim", 2) = {1};
Physical Curve("hole", 3) = {2};
Mesh.MeshSizeMax = 0.09;
Mesh.ElementOrder = 2;
