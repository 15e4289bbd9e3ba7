// The source of ring.msh: gmsh -2 ring.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0.25, 0, 0, 0.3};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve(1) = Boundary{Surface{3};};
Physical Surface(1) = {3};
Mesh.MeshSizeMax = 0.06;
