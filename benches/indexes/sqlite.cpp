// SQLite in WAL mode, with prepared statements, an ample cache, and no locking that one user can
// spare.
#include <sqlite3.h>

#include <stdexcept>

#include "table.h"

namespace bench {
namespace {

using Statement = std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt *)>;

class SqliteTable final : public Table {
public:
  explicit SqliteTable(const std::filesystem::path &directory) {
    sqlite3 *opened = nullptr;
    const int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    const int status = sqlite3_open_v2((directory / "people").c_str(), &opened, flags, nullptr);
    database_.reset(opened);
    check(status);
    execute("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;"
            "PRAGMA synchronous = OFF; PRAGMA cache_size = -1048576;"
            "PRAGMA wal_autocheckpoint = 65536;"
            "CREATE TABLE people (id INTEGER PRIMARY KEY, score INTEGER NOT NULL,"
            "  name TEXT NOT NULL, payload BLOB NOT NULL);"
            "CREATE INDEX by_score ON people (score); CREATE INDEX by_name ON people (name);");
    insert_ = prepare("INSERT INTO people VALUES (?, ?, ?, ?)");
    scores_ = prepare("SELECT id, score FROM people WHERE score >= ? ORDER BY score");
    rows_ = prepare("SELECT id, score, payload FROM people WHERE name >= ? ORDER BY name");
  }

  void insert(const Person *people, size_t count) override {
    if (count > 1) {
      execute("BEGIN");
    }
    sqlite3_stmt *insert = insert_.get();
    for (const Person *person = people; person != people + count; ++person) {
      const auto &[id, score, name, payload] = *person;
      check(sqlite3_bind_int64(insert, 1, id));
      check(sqlite3_bind_int64(insert, 2, score));
      check(sqlite3_bind_text64(insert, 3, name.data(), name.size(), nullptr, SQLITE_UTF8));
      check(sqlite3_bind_blob64(insert, 4, payload.data(), payload.size(), nullptr));
      check(sqlite3_step(insert));
      check(sqlite3_reset(insert));
    }
    if (count > 1) {
      execute("COMMIT");
    }
  }

  void checkpoint() override { execute("PRAGMA wal_checkpoint(TRUNCATE)"); }

  Digest scan_scores(int64_t from, int count) override {
    check(sqlite3_bind_int64(scores_.get(), 1, from));
    return scan(scores_.get(), count, false);
  }

  Digest scan_rows(const std::string &from, int count) override {
    check(sqlite3_bind_text64(rows_.get(), 1, from.data(), from.size(), nullptr, SQLITE_UTF8));
    return scan(rows_.get(), count, true);
  }

private:
  int check(int status) {
    if (status != SQLITE_OK && status != SQLITE_ROW && status != SQLITE_DONE) {
      throw std::runtime_error(std::string("SQLite: ") + sqlite3_errmsg(database_.get()));
    }
    return status;
  }

  void execute(const char *sql) {
    check(sqlite3_exec(database_.get(), sql, nullptr, nullptr, nullptr));
  }

  Statement prepare(const char *sql) {
    sqlite3_stmt *statement = nullptr;
    check(sqlite3_prepare_v3(database_.get(), sql, -1, SQLITE_PREPARE_PERSISTENT, &statement,
                             nullptr));
    return {statement, sqlite3_finalize};
  }

  Digest scan(sqlite3_stmt *query, int count, bool has_payload) {
    Digest digest;
    for (int row = 0; row < count && check(sqlite3_step(query)) == SQLITE_ROW; ++row) {
      digest.add_row(sqlite3_column_int64(query, 0));
      digest.add(static_cast<uint64_t>(sqlite3_column_int64(query, 1)));
      if (has_payload) {
        const auto *payload = static_cast<const char *>(sqlite3_column_blob(query, 2));
        digest.add({payload, static_cast<size_t>(sqlite3_column_bytes(query, 2))});
      }
    }
    check(sqlite3_reset(query));
    return digest;
  }

  std::unique_ptr<sqlite3, int (*)(sqlite3 *)> database_{nullptr, sqlite3_close};
  Statement insert_{nullptr, sqlite3_finalize};
  Statement scores_{nullptr, sqlite3_finalize};
  Statement rows_{nullptr, sqlite3_finalize};
};

} // namespace

std::unique_ptr<Table> open_sqlite_table(const std::filesystem::path &directory) {
  return std::make_unique<SqliteTable>(directory);
}

} // namespace bench
