"""The approximation algorithms of Bampis, Escoffier, Lampis and Paschos."""
