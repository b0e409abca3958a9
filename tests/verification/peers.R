# P-values from coin and multtest, for values.tsv and samples.tsv in the working folder.
suppressMessages({library(coin); library(multtest)})
set.seed(1)
values <- as.matrix(read.delim("values.tsv", row.names = 1, check.names = FALSE))
samples <- read.delim("samples.tsv", row.names = 1)
is_case <- as.integer(samples$group == "AML")

if (commandArgs(TRUE)[1] == "maxt") {
  found <- mt.maxT(values, is_case, test = "wilcoxon", B = 50000)
  found <- data.frame(adjusted = found$adjp, row.names = rownames(values)[found$index])
} else {
  for (name in c("group", "batch", "level")) samples[[name]] <- factor(samples[[name]])
  draws <- approximate(200000)
  found <- as.data.frame(t(apply(values, 1, function(x) {
    d <- cbind(samples, x = x)
    cases <- d[is_case == 1, ]
    controls <- d[is_case == 0, ][seq_len(nrow(cases)), ]
    differences <- round(cases$x - controls$x, 9)
    sapply(list(
      mannwhitney.strata = wilcox_test(x ~ group | batch, d, distribution = draws),
      meandiff.strata = oneway_test(x ~ group | batch, d, distribution = draws),
      signedrank.pairs = wilcoxsign_test(differences ~ rep(0, nrow(cases)), zero.method = "Wilcoxon",
                                         distribution = "exact"),
      kruskal = kruskal_test(x ~ level, d, distribution = draws),
      pearson = independence_test(x ~ time, d, distribution = draws),
      pearson.strata = independence_test(x ~ time | batch, d, distribution = draws),
      spearman = spearman_test(x ~ time, d, distribution = draws),
      logrank = independence_test(Surv(time, event) ~ x, d, distribution = draws),
      logrank.strata = independence_test(Surv(time, event) ~ x | batch, d, distribution = draws)
    ), function(test) as.numeric(pvalue(test)))
  })))
  welch <- mt.maxT(values, is_case, test = "t", B = 200000)
  found$welch <- welch$rawp[order(welch$index)]
}
write.table(found, "found.tsv", sep = "\t", quote = FALSE, col.names = NA)
