"""What the reports cite, by topic or by the name of a layer."""

SOURCES = {
    "multitaper": "Thomson DJ. Spectrum estimation and harmonic analysis. Proc IEEE 1982;70:1055-96.",
    "pk": "Smith WD, Dutton RC, Smith NT. Measuring the performance of anesthetic depth indicators. "
    "Anesthesiology 1996;84:38-51.",
    "PermutationEntropy": "Bandt C, Pompe B. Permutation entropy: a natural complexity measure for time series. "
    "Phys Rev Lett 2002;88:174102.",
    "SampleEntropy": "Richman JS, Moorman JR. Physiological time-series analysis using approximate entropy and "
    "sample entropy. Am J Physiol Heart Circ Physiol 2000;278:H2039-49.",
    "ApproximateEntropy": "Pincus SM. Approximate entropy as a measure of system complexity. "
    "Proc Natl Acad Sci USA 1991;88:2297-301.",
    "HiguchiDimension": "Higuchi T. Approach to an irregular time series on the basis of the fractal theory. "
    "Physica D 1988;31:277-83.",
    "Tespar": "Moca VV, Scheller B, Mureșan RC, Daunderer M, Pipa G. EEG under anesthesia: feature extraction with "
    "TESPAR. Comput Methods Programs Biomed 2009;95:191-202.",
    "welch": "Welch PD. The use of fast Fourier transform for the estimation of power spectra. IEEE Trans Audio "
    "Electroacoust 1967;15:70-3.",
    "nicolaou": "Nicolaou N, Houris S, Alexandrou P, Georgiou J. Permutation entropy for discriminating 'conscious' "
    "and 'unconscious' state in general anesthesia. 2011. doi:10.1007/978-3-642-23957-1_32.",
}
