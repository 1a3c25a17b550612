// What is measured, and against which peers.
#pragma once

#include <set>

#include "procedures.h"

namespace bench {

enum class Better { higher, lower };

struct Column {
  std::string name;
  std::string unit;
  Better better = Better::higher;
};

enum class Role { subject, peer, limit };

struct Entrant {
  Product product;
  Setup setup;
  Role role = Role::peer;
};

/// Stores that make the same promises.
struct Class {
  std::string name;
  std::string title;
  std::vector<Entrant> entrants;
};

struct Contest {
  Class field;
  std::set<std::string> columns; // the suite's columns that are measured for this class
};

struct Suite {
  std::string name;
  std::string title;
  Procedure procedure = nullptr;
  Shape shape;
  unsigned rounds = 0;
  double seconds = 0; // for each workload
  std::vector<Column> columns;
  std::vector<Contest> contests;
};

std::vector<Suite> all_suites();

} // namespace bench
