// A rectangular plate with a round heater set off its centre.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -0.7, 0, 2, 1.4, 0.3};
Disk(2) = {-0.2, 0, 0, 0.4};
BooleanFragments { Surface{1}; Delete; } { Surface{2}; Delete; }
Physical Surface("heater", 1) = {2};
Physical Surface("plate", 2) = {3};
Mesh.MeshSizeMax = 0.11;
Mesh.ElementOrder = 2;
