// A solid torus. Mesh it with: gmsh -3 torus.geo
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 1, 0.5};
Physical Volume("solid", 1) = {1};
Physical Surface("skin", 2) = {1};
Mesh.MeshSizeMax = 0.27;
Mesh.ElementOrder = 2;
