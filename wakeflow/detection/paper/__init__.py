"""The method of Karakus, Rizaev and Achim, and the two baselines that they compare it with."""
