// A bracket from a CAD file, in centimetres. A cartridge heats the bore, and the back is bolted on.
SetFactory("OpenCASCADE");
Merge "mount.step";
bore() = Surface In BoundingBox{3.5, 0.7, -0.1, 5.1, 2.3, 0.9};
back() = Surface In BoundingBox{-0.1, -0.1, -0.1, 0.1, 3.1, 2.5};
air() = Surface{:};
air() -= {bore(), back()};
Physical Volume("aluminium", 1) = Volume{:};
Physical Surface("bore", 2) = bore();
Physical Surface("back", 3) = back();
Physical Surface("air", 4) = air();
Mesh.MeshSizeMax = 0.6;
Mesh.ElementOrder = 2;
