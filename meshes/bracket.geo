// A strip with a round end, of two materials. Its lower side is insulated.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Point(7) = {2, 0.5, 0}; Point(8) = {2.5, 0.5, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Circle(3) = {3, 7, 8}; Circle(4) = {8, 7, 4};
Line(5) = {4, 5}; Line(6) = {5, 6}; Line(7) = {6, 1}; Line(8) = {2, 5};
Curve Loop(1) = {1, 8, 6, 7}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, 5, -8}; Plane Surface(2) = {2};
Physical Surface("steel", 1) = {1};
Physical Surface("copper", 2) = {2};
Physical Curve("insulated", 3) = {1, 2};
Physical Curve("cooled", 4) = {3, 4, 5, 6, 7};
Mesh.MeshSizeMax = 0.06;
Mesh.ElementOrder = 2;
